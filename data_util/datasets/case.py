"""A scan with its labels, unique names for scans, and a hash that detects changed files."""

import functools
import hashlib
import os
import re
import time
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from data_util.errors import InputError
from data_util.formats import tiff
from data_util.formats.dicom.series import files_with
from data_util.formats.reading import in_dicom, in_tiff
from data_util.formats.table import split_name

T = TypeVar("T")
SETTLED_SECONDS = 3  # longer than the coarsest clock of a file system


@dataclass(frozen=True)
class Case:
    """A scan, with its labels if it has any. In a time series, it may stand for one `frame`, from 0.

    `channels` are the same patient's further contrasts: each a file, None if it is missing, or `image` again if it
    lies along that file's fourth axis. `lead` is the index of `image` among all contrasts: 0, unless the first
    contrast is missing.
    """

    name: str
    image: Path
    labels: Path | None = None
    channels: tuple[Path | None, ...] = ()
    lead: int = 0
    frame: int | None = None

    @property
    def key(self) -> str:
        """Tells the frames of one file apart."""
        return str(self.image) if self.frame is None else f"{self.image}, frame {self.frame + 1}"

    @property
    def scans(self) -> list[Path]:
        return list(dict.fromkeys(filter(None, [self.image, *self.channels])))

    @property
    def files(self) -> list[Path]:
        return [*self.scans, self.labels] if self.labels else self.scans


def unique_names(paths: Sequence[Path], wanted: Sequence[str] = ()) -> list[str]:
    """Each path's name, or its `wanted` name. Duplicates get folder names, then the extension, then a hash."""

    def key(name: str) -> str:  # Some file systems ignore case and Unicode composition.
        return unicodedata.normalize("NFC", name).casefold()

    names = list(wanted) or [split_name(path)[0] for path in paths]
    groups: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        groups.setdefault(key(name), []).append(index)
    for group in (group for group in groups.values() if len(group) > 1):
        shared = set.intersection(*(set(paths[index].parent.parts) for index in group))
        for index in group:
            names[index] = "_".join([*(part for part in paths[index].parent.parts if part not in shared), names[index]])
    for ending in (
        lambda path: re.sub(r"\W+", "_", path.name[len(split_name(path)[0]) :]),
        lambda path: "_" + hashlib.sha256(os.fsencode(path)).hexdigest()[:8],
    ):
        counts = Counter(map(key, names))
        for index, path in enumerate(paths):
            if counts[key(names[index])] > 1:
                names[index] += ending(path)
    return names


@functools.lru_cache(maxsize=2**14)
def _digest_as_of(file: Path, _status: tuple[int, ...]) -> bytes:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()


def _digest(file: Path) -> bytes:
    """Cached, except for a file that was just written: its timestamp may not change at the next write."""
    status = file.stat()
    read = _digest_as_of if time.time() - status.st_ctime > SETTLED_SECONDS else _digest_as_of.__wrapped__
    return read(file, (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def file_hash(path: Path) -> str:
    """A hash of every byte that belongs to the scan at `path`, so that any change is noticed."""
    stem, kind = split_name(path)
    if path.is_dir():
        inner = path / "segmentations" if (path / "segmentations").is_dir() else None
        listed = [*sorted(path.iterdir()), *(sorted(inner.iterdir()) if inner else [])]
        files = [file for file in listed if file.is_file() and not file.name.startswith(".")]
    elif path.is_file() and in_dicom(path):
        files = files_with(path)
    elif kind in ("hdr", "img", "mhd", "nhdr", "par", "rec"):
        files = [file for file in sorted(path.parent.iterdir()) if file.name.startswith(f"{stem}.") and file.is_file()]
    else:
        files = [path]
    files += filter(None, [tiff.spacing_file(path)]) if path.exists() and in_tiff(path) else []
    digest = hashlib.sha256()
    try:
        for file in files:
            digest.update(_digest(file))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    return digest.hexdigest()[:24]


def at_even_steps(items: Sequence[T], most: int) -> Sequence[T]:
    """Up to `most` evenly spaced items, starting with the first."""
    return items[:: -(-len(items) // most)]
