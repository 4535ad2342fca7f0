"""Predict many scans into a folder. One is read and another written while the networks work on a third."""

import functools
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from data_util.console import progress, say
from data_util.datasets.case import Case, file_hash
from data_util.errors import InputError, noted, warn
from data_util.files.atomic import StorageError
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.space import Placed
from data_util.pictures import Zoomed, save_picture
from data_util.volume import Volume
from styleseg.methods import hooks_of
from styleseg.methods.hooks import Placer
from styleseg.results.extras import extras_for, label_writers
from styleseg.results.outputs import LABEL_MAP, Origin, Outputs, ScanRecord
from styleseg.results.quality import quality_of
from styleseg.results.report import write_report
from styleseg.results.review import look_of
from styleseg.results.stamp import stamped
from styleseg.run.folder import Run
from styleseg.runtime.ahead import ahead
from styleseg.runtime.memory import give_back_gaps
from styleseg.runtime.threads import usable_cores

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor, Result

LARGE = 40_000_000  # voxels, above which only one scan is held in memory at a time


@dataclass(frozen=True)
class _Read:
    scan: Volume
    placed: Placed
    warnings: list[str]


@dataclass(frozen=True)
class _Labelled:
    """What is left of a scan's work once its `classes` are on its own grid. The working space's arrays are freed."""

    scan: Volume
    classes: np.ndarray
    images: dict[str, nib.Nifti1Image]
    signals: dict[str, float]
    folded: float | None
    look: list[float]
    warnings: list[str]


def default_folder(run: Run, route: str) -> Path:
    return run.folder / ("predictions" if route == run.routes[0] else f"predictions-{route}")


class Batch:
    def __init__(
        self, run: Run, folder: Path, route: str, extras: Sequence[str] = (), orientation: str | None = None
    ) -> None:
        self.run, self.outputs, self.route = run, Outputs(folder), route
        self.extras, self.orientation = list(extras), orientation
        self.problems: list[str] = []
        self.inputs: list[Path] = []  # as the user gave them
        self._hooks = hooks_of(run.settings.method)
        # On two cores, reading and writing at once would be no quicker, and their memory would add up.
        self._spare_core = threading.Semaphore(max(usable_cores() - 1, 1))

    def __call__(self, cases: Sequence[Case], overwrite: bool = False, share: slice = slice(None)) -> None:
        """Finish every scan in `share` that can be finished, and then raise the others' problems together."""
        inputs = {path.resolve() for case in [*cases, *self.run.split.everyone] for path in case.files}
        for case in cases:
            if (target := self.outputs.path(case.name)).resolve() in inputs:
                raise InputError(f"{target} is an input, and a result would replace it. Give another --out.")
        if (lost := set(self.extras).difference(*(extras_for(case, self.extras) for case in cases))) and cases:
            raise InputError(f"--save {min(lost)} is for DICOM scans, and none of these is one. Give --save slicer.")
        ancestors = [ancestor.id for ancestor in self.run.record.ancestry]
        cases, waiting, known = cases[share], [], len(self.problems)
        for case in cases:
            try:
                origin = Origin(self.run.outcome.id, self.route, [*map(file_hash, case.scans)], self.orientation)
                if overwrite or not self.outputs.is_done(case, origin, extras_for(case, self.extras), ancestors):
                    waiting.append((case, origin))
                else:
                    self._recount(case)
            except InputError as error:
                self.problems.extend(error.problems)
        if skipped := len(cases) - len(waiting) - (len(self.problems) - known):
            say(f"{skipped} of {len(cases)} scans were already done by {self.route}.")
        if waiting:
            self._predict(waiting)
        if any(self.outputs.records()) or self.outputs.failures():
            self.run.table.write_colour_tables(self.outputs.folder / "colours")
            with self.outputs.lock():
                self.outputs.remember_inputs(self.inputs)
                self.outputs.write_tables()
                write_report(self.outputs, self.run)
        if self.problems:
            raise InputError(*self.problems)

    def _predict(self, waiting: list[tuple[Case, Origin]]) -> None:
        predictor, read_case = None, functools.partial(self._read, self._hooks.placer(self.run))
        writes: deque[Future[None]] = deque()
        with (
            closing(ahead(read_case, [case for case, _ in waiting])) as reads,
            ThreadPoolExecutor(1) as writer,
            progress(f"predicting by {self.route}") as show,
        ):
            for count, ((case, origin), read) in enumerate(zip(waiting, reads, strict=True), start=1):
                if predictor is None:  # TensorFlow loads while the first scans are read.
                    predictor = self._predictor()
                try:
                    got = read.result()
                except StorageError:
                    raise
                except InputError as error:
                    self.problems.extend(error.problems)
                    self.outputs.fail(case, error)
                    continue
                result = predictor.infer(got.placed, self.route, self.extras)
                labelled = writer.submit(self._on_own_grid, predictor, case, got, result)
                writes.append(writer.submit(self._write, case, origin, labelled))
                del result, labelled  # Or they would last through the next scan's turn.
                give_back_gaps()
                may_wait = 1 if got.scan.data.size < LARGE else 0
                while len(writes) > may_wait:
                    writes.popleft().result()
                show(count / len(waiting), f"scan {count} of {len(waiting)}")
            for write in writes:
                write.result()

    def _predictor(self) -> "Predictor":
        from styleseg.inference.tensors import reserve_memory

        reserve_memory()
        return self._hooks.predictor(self.run)

    def _read(self, place: Placer, case: Case) -> _Read:
        try:
            with self._spare_core, noted() as warnings:
                channels = [read_scan(path, self.orientation) for path in case.scans]
                for extra in set(self.extras) - set(extras_for(case, self.extras)):
                    warn(f"{case.image} is not DICOM, so it gets no {extra}.")
                return _Read(channels[0], place(channels), warnings)
        except MemoryError as error:
            raise InputError(f"{case.image} does not fit in memory. Crop or downsample it.") from error

    def _volumes(self, classes: np.ndarray, voxel_mm3: float) -> dict[str, Any]:
        table = self.run.table
        counts = sum((np.bincount(plane.ravel(), minlength=len(table)) for plane in classes), np.zeros(len(table)))
        return dict(zip(table.names[1:], (counts[1:] * voxel_mm3).tolist(), strict=True))

    def _draw(self, name: str, scan: Volume, classes: np.ndarray) -> list[int]:
        """The report's pictures. Gives the numbers of the slices among them."""
        zoomed, colours = Zoomed(scan, classes), self.run.table.colours()
        shades, lines, numbers = zoomed.stack(colours)
        for kind, picture in (("jpg", zoomed.three_planes(classes, colours)), ("stack.jpg", shades), ("png", lines)):
            save_picture(picture, self.outputs.picture(name, kind))
        return numbers

    def _on_own_grid(self, predictor: "Predictor", case: Case, got: _Read, result: "Result") -> _Labelled:
        extras = extras_for(case, self.extras)
        with self._spare_core, noted() as warnings:
            classes, images = predictor.own_grid(got.scan, got.placed, result, self.route, extras)
        look = look_of(got.placed.image)
        return _Labelled(got.scan, classes, images, result.signals, result.folded, look, got.warnings + warnings)

    def _write(self, case: Case, origin: Origin, labelled: Future[_Labelled]) -> None:
        done, extras = labelled.result(), extras_for(case, self.extras)
        scan, classes = done.scan, done.classes
        qc = quality_of(done.signals, self.run.outcome.typical)
        if qc["flag"]:
            warn(f"check the result for {case.image}: {qc['reason']}.")
        slices = self._draw(case.name, scan, classes)
        volumes, run = self._volumes(classes, scan.voxel_mm3), str(self.run.folder.absolute())
        record = ScanRecord(case.name, str(case.image), run, origin, qc, done.folded, volumes)
        record = replace(record, warnings=done.warnings, look=done.look, slices=slices)
        ids = self.run.table.to_ids(classes)
        images = {LABEL_MAP: stamped(scan.as_image(ids)), **done.images}
        writers = {output: functools.partial(nib.save, image) for output, image in images.items()}
        try:
            self.outputs.write(record, writers | label_writers(self.run, scan, ids, extras))
        except StorageError:
            raise
        except InputError as error:  # The label map is still worth having.
            self.problems.extend(error.problems)
            self.outputs.write(record, writers)

    def _recount(self, case: Case) -> None:
        """volumes.csv and the report follow a label map that the user has corrected."""
        record, path = self.outputs.record(case.name), self.outputs.path(case.name)
        assert record is not None
        path = max(self.outputs.edited(case.name), key=lambda edited: edited.stat().st_mtime, default=path)
        if (now := file_hash(path)) != (record.counted or record.files[LABEL_MAP]):
            scan = read_scan(case.image, self.orientation)
            classes = self.run.table.unmerged().classes_of(read_labels(path, self.orientation, scan))
            volumes, slices = self._volumes(classes, scan.voxel_mm3), self._draw(case.name, scan, classes)
            self.outputs.update(replace(record, counted=now, volumes=volumes, slices=slices))
        elif self.outputs.failure(case.name):
            self.outputs.update(record)
