"""Find the scans in files and folders, and give each a name that no other has."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.errors import InputError
from data_util.formats.reading import companion, split_name

OUR_FOLDER = ".styleseg"  # our own records, inside a run or a folder of predictions
EXTRAS = ("probabilities", "confidence", "warped-atlas", "warp")  # subfolders of a folder of predictions
_BIDS_IMAGES = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "ct", "CT")


@dataclass(frozen=True)
class Case:
    """A scan, with its labels if it has any. `channels` are further scans of the same subject, in other contrasts."""

    name: str
    image: Path
    labels: Path | None = None
    channels: tuple[Path, ...] = ()

    @property
    def scans(self) -> list[Path]:
        return [self.image, *self.channels]

    @property
    def files(self) -> list[Path]:
        return [*self.scans, self.labels] if self.labels else self.scans


def _is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" and path.name.upper() != "DICOMDIR"
    except OSError:
        return False


def volumes_in(folder: Path) -> Iterator[Path]:
    """Every image file and DICOM folder below `folder`, in a fixed order."""
    seen = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        here = Path(root)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        files = [here / name for name in sorted(names) if not name.startswith(".")]
        for file in files:
            kind = split_name(file)[1]
            if kind and not (kind == "img" and companion(file, "hdr", "mhd", "nhdr")):
                yield file
        if any(_is_dicom(file) for file in files if not split_name(file)[1]):
            yield here


def is_bids(folder: Path) -> bool:
    return any(folder.glob("sub-*/anat")) or any(folder.glob("sub-*/ses-*/anat"))


def bids_images(folder: Path, suffix: str) -> list[Path]:
    """A BIDS tree's raw anatomical images with one suffix, without the contrast-enhanced ones."""
    found = (path for subject in sorted(folder.glob("sub-*")) for path in volumes_in(subject))
    anatomical = (path for path in found if path.parent.name == "anat" and "_ce-" not in path.name)
    return [path for path in anatomical if split_name(path)[0].endswith(f"_{suffix}")]


def _is_our_output(path: Path) -> bool:
    home = path.parent.parent if path.parent.name in EXTRAS else path.parent
    return path.name.endswith(".nii.gz") and (home / OUR_FOLDER / "scans" / f"{split_name(path)[0]}.json").exists()


def find_label_maps(path: Path) -> list[Case]:
    """The label map at `path`, or those below it, as cases' images."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    found = (
        [file for file in volumes_in(path) if file.parent == path or not _is_our_output(file)]
        if path.is_dir()
        else [path]
    )
    if not found:
        raise InputError(f"{path} holds no label maps. Give the folder that has them.")
    return [Case(name, file) for name, file in zip(unique_names(found), found, strict=True)]


def _scans_in(folder: Path, like: str) -> list[Path]:
    if not is_bids(folder):
        return [path for path in volumes_in(folder) if not _is_our_output(path)]
    suffixes = sorted(_BIDS_IMAGES, key=lambda suffix: not like.endswith(f"_{suffix}"))
    return next(filter(None, (bids_images(folder, suffix) for suffix in suffixes)), [])


def find_scans(paths: Sequence[Path], like: str = "") -> list[Case]:
    """The scans at or below `paths`. A BIDS tree gives the contrast of the scan named `like`, or else T1w."""
    found: dict[Path, None] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        scans = _scans_in(path, like) if path.is_dir() else [path]
        if not scans:
            raise InputError(f"{path} holds no scans. We read NIfTI, MGZ, NRRD, MetaImage and folders of DICOM slices.")
        headers = [(split_name(scan)[1] == "img" and companion(scan, "hdr")) or scan for scan in scans]
        found.update(dict.fromkeys(Path(os.path.abspath(scan)) for scan in headers))
    return [Case(name, path) for name, path in zip(unique_names(list(found)), found, strict=True)]


def unique_names(paths: Sequence[Path]) -> list[str]:
    """Each path's own name. Namesakes take the folders that tell them apart, then their extensions."""

    def key(name: str) -> str:  # Some file systems ignore case and Unicode composition.
        return unicodedata.normalize("NFC", name).casefold()

    names = [split_name(path)[0] for path in paths]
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


def fingerprint(path: Path) -> str:
    """A hash of every byte that belongs to the scan at `path`, so that any change is noticed."""
    stem, kind = split_name(path)
    if path.is_dir():
        files = [file for file in sorted(path.iterdir()) if file.is_file() and not file.name.startswith(".")]
    elif kind in ("hdr", "img", "mhd", "nhdr"):
        files = [file for file in sorted(path.parent.iterdir()) if file.name.startswith(f"{stem}.") and file.is_file()]
    else:
        files = [path]
    digest = hashlib.sha256()
    try:
        for file in files:
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    return digest.hexdigest()[:24]
