"""Where a drawing is kept: as an atlas's labels, or as the correction of a prediction."""

import time
from dataclasses import dataclass, replace
from typing import Protocol

import filelock
import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, noted
from data_util.files.atomic import replacing
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.volume import joined, split
from styleseg.results.editing import Editing
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.study import Study


class Conflict(Exception):
    """The labels were saved elsewhere since the page loaded them."""


class Place(Protocol):
    def lock(self) -> filelock.BaseFileLock: ...

    def version(self) -> str: ...

    def read(self) -> Drawing: ...

    def write(self, drawing: Drawing, over_others: bool) -> None:
        """If `over_others`, what was saved elsewhere is set aside."""


@dataclass(frozen=True)
class AtlasLabels:
    """A 3D Slicer segmentation, which holds the names and colours too."""

    study: Study
    case: Case

    def lock(self) -> filelock.BaseFileLock:
        return filelock.FileLock(self.study.drawings / OUR_FOLDER / "locks" / self.case.name)

    def version(self) -> str:
        return file_hash(path) if (path := self.study.drawing(self.case)).exists() else ""

    def read(self) -> Drawing:
        """A new one has the structures of the latest."""
        scan, path = self.study.scan(self.case), self.study.drawing(self.case)
        with noted(quiet=True):
            if path.exists():
                return Drawing.of_labels(read_labels(path, self.study.orientation, scan))
            latest = [read_labels(self.study.drawing(one), self.study.orientation) for one in self.study.drawn()[:1]]
        return Drawing(np.zeros(scan.data.shape, np.uint8), Drawing.of_labels(latest[0]).structures if latest else ())

    def write(self, drawing: Drawing, over_others: bool) -> None:
        path = self.study.drawing(self.case)
        if over_others and path.exists():
            with replacing(self.study.drawings / OUR_FOLDER / "saved" / str(time.time_ns()) / path.name) as copy:
                copy.write_bytes(path.read_bytes())
        with replacing(path) as temporary:
            slicer.write(temporary, self.study.scan(self.case), drawing.ids, drawing.structures)


class Prediction:
    """The label map in the folder of predictions, or one frame of it. Its structures are the run's."""

    def __init__(self, study: Study, case: Case) -> None:
        if (run := study.lineage().finished) is None:
            raise InputError(f"{study.first_run} has not finished training. Train it first.")
        whole, self._frame = replace(case, frame=None), case.frame or 0
        self.editing = Editing(run, study.outputs().folder, whole, study.scan(whole))
        self._structures = run.table.segments
        if list(self.editing.record.volumes) != [one.name for one in self._structures]:
            raise InputError(f"{self.editing.path} has other structures than {run.folder}. Segment the scans again.")

    def lock(self) -> filelock.BaseFileLock:
        return self.editing.outputs.scan_lock(self.editing.case.name)

    def version(self) -> str:
        return self.editing.version()

    def read(self) -> Drawing:
        return Drawing.of(split(self.editing.ids())[self._frame], self._structures)

    def previous(self) -> Drawing:
        return Drawing.of(split(self.editing.previous_ids())[self._frame], self._structures)

    def write(self, drawing: Drawing, over_others: bool) -> None:
        if [one.id for one in drawing.structures] != [one.id for one in self._structures]:
            raise InputError("a correction must have the run's own structures. Reload the page.")
        ids = drawing.ids
        if self.editing.scan.is_series:
            frames = split(self.editing.ids().astype(ids.dtype))
            ids = joined([*frames[: self._frame], ids, *frames[self._frame + 1 :]], self.editing.scan)
        self.editing.save(ids, over_others)


def load(place: Place) -> tuple[Drawing, str]:
    """With its version, which is taken first: a save in between then makes a conflict, and is not lost."""
    with place.lock():
        version = place.version()
        return place.read(), version


def save(place: Place, drawing: Drawing, version: str, over_others: bool) -> str:
    """Gives the new version. `version` is that from which the drawing was made."""
    with place.lock():
        if place.version() != version and not over_others:
            raise Conflict
        place.write(drawing, over_others)
        return place.version()
