"""Where the record lies on disk. docs/study.md describes it.

Each scan has a small file and a lock of its own, and every file is replaced by a rename. So many shards can write at
once, also on NFS, where a database file's own locking is not safe.
"""

import gzip
import hashlib
import json
import os
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import filelock
import msgspec
import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from data_util.datasets.case import Case
from data_util.datasets.discover import EXTRAS
from data_util.datasets.loading import read_case
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.arrays import read_array
from data_util.files.atomic import replacing, write_text
from data_util.volume import Volume
from styleseg.study.model import LABEL_MAP, Failure, Requests, RunSummary, Scan

FORMAT = 4
T = TypeVar("T")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, zlib.error, msgspec.ValidationError, ImageFileError) as error:
        raise InputError(
            f"{path}, a part of the study's record, is missing or damaged. Put it back from a backup, "
            "or predict into another folder."
        ) from error


def read_as(kind: type[T], path: Path) -> T | None:
    """None if there is no such file."""
    with _reading(path):
        try:
            content = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        # Python's own JSON can hold NaN, and file names that are not Unicode.
        return msgspec.convert(json.loads(content), kind, str_keys=True)


def write_record(path: Path, record: object) -> None:
    write_text(path, json.dumps(msgspec.to_builtins(record)))


def dated_folder(parent: Path) -> Path:
    """A new subfolder's path, named for the present moment."""
    return parent / f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**9}"


class Study:
    """The record of the predictions in `folder`. Open it with `opening.open_study`."""

    def __init__(self, folder: Path, home: Path | None = None) -> None:
        self.folder, self.home = folder, home or folder / OUR_FOLDER
        self.read_scan: Callable[[Case, str | None], Volume] = read_case
        self._lock = filelock.FileLock(self.home / "tables.lock")

    def path(self, name: str, kind: str = LABEL_MAP) -> Path:
        """Of one of a scan's outputs."""
        return self.folder / kind / f"{name}.{EXTRAS.get(kind, 'nii.gz')}"

    def picture(self, name: str, kind: str = "jpg") -> Path:
        return self.folder / OUR_FOLDER / "pictures" / f"{name}.{kind}"

    def key(self, path: Path) -> str:
        """How the record names a file: from the study's folder, unless it lies outside."""
        return path.relative_to(self.folder).as_posix() if path.is_relative_to(self.folder) else str(path)

    def lock(self) -> filelock.BaseFileLock:
        """For whatever concerns several scans. Take it before any scan's lock."""
        return self._lock

    def scan_lock(self, identity: str) -> filelock.BaseFileLock:
        return filelock.FileLock(self.home / "locks" / identity)

    def _all(self, kind: type[T], subfolder: str) -> list[T]:
        found = (read_as(kind, path) for path in sorted((self.home / subfolder).glob("[!.]*.json")))
        return [one for one in found if one is not None]

    @property
    def exists(self) -> bool:
        return (self.home / "study.json").exists()

    def requests(self) -> Requests:
        return read_as(Requests, self.home / "study.json") or Requests(FORMAT, str(self.folder.resolve()))

    def change_requests(self, **changes: Any) -> None:
        with self.lock():
            before = self.requests()
            if (after := replace(before, **changes)) != before or not self.exists:
                write_record(self.home / "study.json", after)

    def scan(self, identity: str) -> Scan | None:
        return read_as(Scan, self.home / "records" / f"{identity}.json")

    def named(self, name: str) -> Scan | None:
        identity = read_as(str, self.home / "scans" / f"{name}.json")
        scan = self.scan(identity) if identity else None
        return scan if scan and name in scan.names else None

    def scans(self, removed_too: bool = False) -> list[Scan]:
        """In the order of their names."""
        return sorted(
            (scan for scan in self._all(Scan, "records") if scan.sources or removed_too), key=lambda scan: scan.names
        )

    def save(self, scan: Scan, before: Scan | None) -> None:
        """The caller holds the scan's lock. A crash between any two of these steps leaves a valid record."""
        names, files = (before.names, before.files) if before else ([], set())
        for name in scan.names:
            if name not in names or (before and before.identity != scan.identity):
                write_record(self.home / "scans" / f"{name}.json", scan.identity)
        write_record(self.home / "records" / f"{scan.identity}.json", scan)
        if before and before.identity != scan.identity:
            (self.home / "records" / f"{before.identity}.json").unlink(missing_ok=True)
        for name in set(names) - set(scan.names):
            (self.home / "scans" / f"{name}.json").unlink(missing_ok=True)
        for file in files - scan.files:
            self.stored(file).unlink(missing_ok=True)

    def failure(self, name: str) -> Failure | None:
        return read_as(Failure, self.home / "failed" / f"{name}.json")

    def failures(self) -> list[Failure]:
        return self._all(Failure, "failed")

    def save_failure(self, failure: Failure) -> None:
        write_record(self.home / "failed" / f"{failure.name}.json", failure)

    def forget_failure(self, name: str) -> None:
        (self.home / "failed" / f"{name}.json").unlink(missing_ok=True)

    def runs(self, as_trained: bool = False) -> dict[str, RunSummary]:
        """With the names and colours that the user has since given their structures, unless `as_trained`."""
        new = {} if as_trained else self.requests().renamed
        return {run.id: run.renamed(new) for run in self._all(RunSummary, "runs")}

    def save_run(self, run: RunSummary) -> None:
        write_record(self.home / "runs" / f"{hashlib.sha256(run.id.encode()).hexdigest()[:16]}.json", run)

    def stored(self, file: str) -> Path:
        return self.home / "labels" / file

    def keep(self, identity: str, labels: np.ndarray | nib.Nifti1Image) -> str:
        """Store an array, or a label map with its header, under a name that follows from its voxels."""
        array = labels if isinstance(labels, np.ndarray) else np.asanyarray(labels.dataobj)
        if isinstance(labels, np.ndarray):
            array = array.astype(np.min_scalar_type(-int(array.max()) - 1))
        digest = hashlib.sha256(np.asfortranarray(array).T.data).hexdigest()[:20]
        file = f"{identity}-{digest}.{'npy' if isinstance(labels, np.ndarray) else 'nii'}.gz"
        if not self.stored(file).exists():
            with replacing(self.stored(file)) as temporary:
                if isinstance(labels, np.ndarray):
                    with gzip.open(temporary, "wb", 1) as packed:
                        np.save(packed, array)
                else:
                    nib.save(labels, temporary)
        return file

    def array(self, file: str) -> np.ndarray:
        with _reading(path := self.stored(file)):
            if file.endswith(".nii.gz"):
                return np.asanyarray(nib.load(path).dataobj)  # type: ignore[attr-defined]
            with gzip.open(path) as packed:
                return read_array(packed)

    def place_aside(self, name: str, file: str) -> Path:
        """A new path in .styleseg/saved, where nothing is ever deleted."""
        return dated_folder(self.home / "saved" / name) / file

    def set_aside(self, name: str, path: Path) -> Path:
        """Move a file out of the way. A viewer that is still writing to it goes on doing so."""
        aside = self.place_aside(name, path.name)
        aside.parent.mkdir(parents=True)
        os.replace(path, aside)
        return aside
