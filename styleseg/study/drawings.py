"""A user's drawings of an atlas. Each is a 3D Slicer segmentation, whose header also says which scan it is of."""

import contextlib
import functools
import json
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import filelock
import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import as_its_header_says
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, noted
from data_util.files.atomic import replacing
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.volume import Segment, Volume
from styleseg.study.store import dated_folder

ENDING = ".seg.nrrd"
SCAN, FILE, FILLED = "StyleSeg_Scan", "StyleSeg_ScanFile", "StyleSeg_Filled"  # fields of the header
_NAME = re.compile(rf"(.+?)(?:\.frame-(\d+))?{re.escape(ENDING)}")

Filled = tuple[int, int, int]  # a structure's id, an axis in RAS order, and a slice that the fill has made of it


@functools.lru_cache(maxsize=64)
def _identity(case: Case, _hash: str) -> str:
    return as_its_header_says(case).identity()


def identity_of(case: Case) -> str:
    return _identity(replace(case, frame=None), file_hash(case.image))


@functools.lru_cache(maxsize=64)
def _has_labels(path: Path, _hash: str) -> bool:
    with contextlib.suppress(InputError), noted(quiet=True):
        return bool(read_labels(path).data.any())
    return True  # Opening it will say what is wrong.


def has_labels(path: Path) -> bool:
    return _has_labels(path, file_hash(path))


def _holds(case: Case, fields: Mapping[str, str]) -> bool:
    try:
        return file_hash(case.image) == fields[FILE] or identity_of(case) == fields[SCAN]
    except InputError:  # A file that is broken now may be repaired.
        return True


@dataclass(frozen=True)
class Drawings:
    folder: Path

    def find(self, cases: Sequence[Case]) -> dict[Case, Path]:
        """The file of each scan or frame that has one, the latest first. A drawing follows its scan's renames."""
        by_name, found = {case.name: case for case in cases}, dict[Case, Path]()
        for path in sorted(self.folder.glob(f"[!.]*{ENDING}"), key=lambda path: -path.stat().st_mtime):
            name, number = _NAME.fullmatch(path.name).groups()  # type: ignore[union-attr]
            case, fields = by_name.get(name), slicer.further_fields(path)
            if SCAN in fields and FILE in fields and not (case and _holds(case, fields)):
                case = next((one for one in cases if one.image.exists() and file_hash(one.image) == fields[FILE]), None)
            if case:
                found.setdefault(replace(case, frame=int(number) - 1 if number else None), path)
        return found

    def path(self, case: Case, cases: Sequence[Case]) -> Path:
        """The file that it has, or that it will get."""
        if path := self.find(cases).get(case):
            return path
        frame = "" if case.frame is None else f".frame-{case.frame + 1}"
        path = self.folder / f"{case.name}{frame}{ENDING}"
        return self.folder / f"{case.name}-{identity_of(case)[:6]}{frame}{ENDING}" if path.exists() else path

    def lock(self) -> filelock.BaseFileLock:
        return filelock.FileLock(self.folder / OUR_FOLDER / "drawings.lock")

    def _aside(self, path: Path) -> Path:
        return dated_folder(self.folder / OUR_FOLDER / "saved") / path.name

    def keep_a_copy(self, path: Path) -> Path:
        with replacing(copy := self._aside(path)) as temporary:
            shutil.copyfile(path, temporary)
        return copy

    def write(
        self,
        path: Path,
        case: Case,
        scan: Volume,
        ids: np.ndarray,
        structures: Sequence[Segment],
        filled: Sequence[Filled] = (),
        aside: bool = False,
    ) -> Path:
        """Gives the file that was written. One that another program has saved is copied before it is replaced."""
        if aside:
            path = self._aside(path)
        elif path.exists() and SCAN not in slicer.further_fields(path):
            self.keep_a_copy(path)
        fields = {
            SCAN: identity_of(case),
            FILE: file_hash(case.image),
            FILLED: json.dumps(filled, separators=(",", ":")),
        }
        with replacing(path) as temporary:
            slicer.write(temporary, scan, ids, structures, fields)
        return path


def filled_slices(path: Path) -> list[Filled]:
    """Another program drops this field when it saves the file. Every slice then counts as drawn."""
    return [tuple(one) for one in json.loads(slicer.further_fields(path).get(FILLED, "[]"))]
