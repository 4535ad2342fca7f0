"""Predict many scans into a folder. One is read and another written while the networks work on a third."""

import functools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np

from data_util.console import progress, say
from data_util.datasets.case import Case, file_hash
from data_util.errors import InputError, noted, some, warn, within_memory
from data_util.files.atomic import StorageError
from data_util.formats.reading import read_scan
from data_util.geometry.space import Placed
from data_util.volume import Volume
from styleseg.methods import hooks_of
from styleseg.methods.hooks import Placer
from styleseg.results.corrections import Corrections
from styleseg.results.extras import extras_for
from styleseg.results.filing import Filing, UnusableCorrection
from styleseg.results.outputs import Origin, Outputs, ScanRecord
from styleseg.results.quality import quality_of
from styleseg.results.report import write_report
from styleseg.results.review import look_of
from styleseg.results.tables import write_tables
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
        corrections = Corrections(self.outputs.folder, self.run.table, [case.name for case in cases], inputs)
        filing, cases, waiting, skipped = Filing(self.run, corrections, overwrite), cases[share], [], 0
        for case in cases:
            with self._noting_problems(case):
                origin = Origin(self.run.outcome.id, self.route, [*map(file_hash, case.scans)], self.orientation)
                with self.outputs.scan_lock(case.name):
                    is_done = filing.is_done(case, origin, extras_for(case, self.extras))
                skipped += is_done
                waiting += [] if is_done else [(case, origin)]
        if skipped:
            say(f"{skipped} of {len(cases)} scans were already done by {self.route}.")
        if waiting:
            self._predict(filing, waiting)
        if any(self.outputs.records()) or self.outputs.failures():
            self.run.table.write_colour_tables(self.outputs.folder / "colours")
            with self.outputs.lock():
                self.outputs.remember_inputs(self.inputs)
                write_tables(self.outputs)
                write_report(self.outputs, self.run)
        if self.run.warning:
            warn(self.run.warning)
        if len(runs := sorted({record.run_name for record in self.outputs.records()})) > 1:
            warn(f"{self.outputs.folder} holds the results of several runs: {some(runs)}. The tables name each scan's.")
        if self.problems:
            raise InputError(*self.problems)

    @contextmanager
    def _noting_problems(self, case: Case) -> Iterator[None]:
        """One scan's problem never stops the others."""
        try:
            with within_memory(case.image):
                yield
        except StorageError:
            raise
        except InputError as error:
            self.problems.extend(error.problems)
            if isinstance(error, UnusableCorrection):
                self.outputs.fail(case, error, "not counted")

    def _predict(self, filing: Filing, waiting: list[tuple[Case, Origin]]) -> None:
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
                writes.append(writer.submit(self._write, filing, case, origin, labelled))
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
        with self._spare_core, within_memory(case.image), noted() as warnings:
            channels = [read_scan(path, self.orientation) for path in case.scans]
            for extra in set(self.extras) - set(extras_for(case, self.extras)):
                warn(f"{case.image} is not DICOM, so it gets no {extra}.")
            return _Read(channels[0], place(channels), warnings)

    def _on_own_grid(self, predictor: "Predictor", case: Case, got: _Read, result: "Result") -> _Labelled:
        extras = extras_for(case, self.extras)
        with self._spare_core, noted() as warnings:
            classes, images = predictor.own_grid(got.scan, got.placed, result, self.route, extras)
        look = look_of(got.placed.image)
        return _Labelled(got.scan, classes, images, result.signals, result.folded, look, got.warnings + warnings)

    def _write(self, filing: Filing, case: Case, origin: Origin, labelled: Future[_Labelled]) -> None:
        with self._noting_problems(case):
            done = labelled.result()
            outcome = self.run.outcome
            qc = quality_of(done.signals, outcome.typical, bool(outcome.verdict and outcome.verdict.is_general))
            if qc["flag"]:
                warn(f"check the result for {case.image}: {qc['reason']}.")
            run, extras = str(self.run.folder.absolute()), extras_for(case, self.extras)
            record = ScanRecord(
                case.name, str(case.image), run, origin, qc, done.folded, warnings=done.warnings, look=done.look
            )
            with self.outputs.scan_lock(case.name):
                self.problems += filing.write(case, record, done.scan, done.classes, done.images, extras)
