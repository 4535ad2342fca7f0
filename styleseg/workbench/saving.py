"""Where a drawing is kept: as an atlas's labels, or as the correction of a prediction."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.errors import InputError, noted
from data_util.formats.label_maps import read_labels
from data_util.volume import joined, split
from styleseg.results.update import write_label_maps
from styleseg.study import review
from styleseg.study.correction import mask_of
from styleseg.study.drawings import filled_slices
from styleseg.study.edits import Namesakes, find_namesakes
from styleseg.study.model import Slice
from styleseg.study.open_scan import OpenScan, opened
from styleseg.workbench.drawing import Drawing, Json
from styleseg.workbench.workspace import Workspace


class Conflict(Exception):
    """The labels were saved elsewhere since the page loaded them."""


class Place(Protocol):
    """It is locked while it is in use."""

    def version(self) -> str: ...

    def read(self) -> Drawing: ...

    def about(self) -> Json:
        """What the page must know besides the drawing."""

    def save(self, drawing: Drawing, version: str, over_others: bool) -> str:
        """Gives the new version. `version` is that from which the drawing was made.

        If it is saved `over_others`, a copy is kept of what was saved elsewhere since.
        """

    def set_aside(self, drawing: Drawing) -> Path:
        """Keep a drawing as a file that nothing uses."""


class AtlasLabels:
    def __init__(self, space: Workspace, case: Case) -> None:
        self.space, self.case = space, case
        self._cases = list(space.found) if replace(case, frame=None) in space.found else list(space.cases().values())
        self.path = space.drawings.path(case, self._cases)

    def version(self) -> str:
        return file_hash(self.path) if self.path.exists() else ""

    def read(self) -> Drawing:
        """A new one has the structures of the latest."""
        scan, orientation = self.space.scan(self.case), self.space.orientation
        with noted(quiet=True):
            if self.path.exists():
                return replace(
                    Drawing.of_labels(read_labels(self.path, orientation, scan)), filled=filled_slices(self.path)
                )
            latest = [
                read_labels(path, orientation) for path in list(self.space.drawings.find(self._cases).values())[:1]
            ]
        return Drawing(np.zeros(scan.data.shape, np.uint8), Drawing.of_labels(latest[0]).structures if latest else ())

    def _write(self, drawing: Drawing, aside: bool) -> Path:
        scan = self.space.scan(self.case)
        return self.space.drawings.write(
            self.path, self.case, scan, drawing.ids, drawing.structures, drawing.filled, aside
        )

    def about(self) -> Json:
        return {}

    def save(self, drawing: Drawing, version: str, over_others: bool) -> str:
        if version != self.version() and not over_others:
            raise Conflict
        if over_others and self.path.exists():
            self.space.drawings.keep_a_copy(self.path)
        self._write(drawing, aside=False)
        return self.version()

    def set_aside(self, drawing: Drawing) -> Path:
        return self._write(drawing, aside=True)


class Prediction:
    """A scan's current labels, or one frame of them. Its structures are the run's."""

    def __init__(self, scan: OpenScan, frame: int, namesakes: Namesakes) -> None:
        self.scan, self._frame, self._namesakes = scan, frame, namesakes
        self._structures = scan.table.segments

    def version(self) -> str:
        return self.scan.record.version + ("-unusable" if self.scan.record.problem else "")

    def read(self) -> Drawing:
        record = self.scan.record
        if record.problem:
            raise InputError(record.problem)
        own = record.correction.slices if record.correction else []
        reviewed = [(axis, index) for frame, axis, index in own if frame == self._frame]
        return replace(Drawing.of(split(self.scan.labels)[self._frame], self._structures), reviewed=reviewed)

    def about(self) -> Json:
        """Whether the `whole` frame is reviewed, or any `loose` voxels that lie in no reviewed slice."""
        if (correction := self.scan.correction(self.scan.record.reviewed)) is None:
            return {"whole": False, "loose": False}
        known, in_slices = (
            split(one)[self._frame] for one in (correction.known, mask_of(correction.slices, correction.ids.shape))
        )
        return {"whole": bool(known.all()), "loose": bool((known & ~in_slices).any())}

    def previous(self) -> Drawing:
        """The prediction that the current one replaced."""
        if (file := self.scan.record.prediction.previous_file) is None:
            raise InputError("this scan has no earlier prediction. Reload the page.")
        return Drawing.of(split(self.scan.array(file))[self._frame], self._structures)

    def _whole(self, drawing: Drawing) -> np.ndarray:
        frames = split(self.scan.labels)
        return joined([*frames[: self._frame], drawing.ids, *frames[self._frame + 1 :]], self.scan.volume)

    def _slices(self, drawing: Drawing) -> tuple[list[Slice], list[Slice] | None]:
        """The reviewed slices of all frames, before the drawing and with it."""
        before = self.scan.record.correction.slices if self.scan.record.correction else []
        if drawing.reviewed is None:
            return before, None
        return before, [one for one in before if one[0] != self._frame] + [
            (self._frame, *one) for one in drawing.reviewed
        ]

    def save(self, drawing: Drawing, version: str, over_others: bool) -> str:
        """If a new run has replaced the prediction while the user drew, the reviewed slices alone are taken."""
        scan, ids, (before, slices) = self.scan, self._whole(drawing), self._slices(drawing)
        fits = [one.id for one in drawing.structures] == [one.id for one in self._structures]
        (predicted, _, reviewed), now = version.rpartition(" "), self.version().rpartition(" ")
        if not over_others and (reviewed != now[2] or (predicted != now[0] and (slices is None or not fits))):
            raise Conflict
        if not fits:
            raise InputError("these labels have the structures of another run. Reload the page.")
        if over_others:
            review.set_aside_edits(scan, self._namesakes)
            review.keep_a_copy(scan, scan.labels)
        if predicted != now[0] and slices is not None:
            rest = (
                scan.labels
                if scan.record.approved
                else np.where(mask_of(before, ids.shape), scan.predicted, scan.labels)
            )
            ids = np.where(mask_of(slices, ids.shape), ids, rest)
        review.correct(scan, ids, slices)
        write_label_maps(scan)
        return f"{predicted if slices is not None else now[0]} {self.version().rpartition(' ')[2]}"

    def set_aside(self, drawing: Drawing) -> Path:
        return review.keep_a_copy(self.scan, self._whole(drawing))

    def withdraw(self) -> None:
        review.withdraw(self.scan, self._namesakes)


@contextmanager
def atlas_labels(space: Workspace, case: Case) -> Iterator[AtlasLabels]:
    with space.drawings.lock():
        yield AtlasLabels(space, case)


@contextmanager
def prediction(space: Workspace, case: Case) -> Iterator[Prediction]:
    """With any edit from another viewer recorded first. If the labels change, every output follows."""
    study = space.study
    if (record := study.named(case.name)) is None or not record.is_predicted:
        raise InputError(f"{case.name} has not been segmented yet.")
    with opened(study, record.identity) as scan:
        namesakes, before = find_namesakes(study, study.folder, study.scans(), []), scan.record
        try:
            with noted(quiet=True):
                review.take_in_edits(scan, namesakes)
            yield Prediction(scan, case.frame or 0, namesakes)
        finally:
            if scan.record != before:
                space.updater.request()
