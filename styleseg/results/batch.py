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
from data_util.datasets.loading import read_case
from data_util.errors import InputError, noted, some, warn, within_memory
from data_util.files.atomic import StorageError, write_text
from data_util.volume import Volume
from styleseg.inference.placing import SMALL
from styleseg.inference.series import Anchor, anchor_of, label_series
from styleseg.methods import hooks_of
from styleseg.methods.hooks import Placer
from styleseg.results.corrections import Corrections
from styleseg.results.derivatives import check_derivatives, write_derivatives
from styleseg.results.extras import extras_for
from styleseg.results.filing import Filing, UnusableCorrection
from styleseg.results.maps import add_maps
from styleseg.results.outputs import Origin, Outputs, ScanRecord
from styleseg.results.paragraph import about_results
from styleseg.results.quality import rated, worst
from styleseg.results.report import write_report
from styleseg.results.review import look_of
from styleseg.results.tables import write_tables
from styleseg.run.folder import Run
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.runtime.ahead import ahead
from styleseg.runtime.memory import give_back_gaps
from styleseg.runtime.threads import usable_cores

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor, Result

MOST_AHEAD = 8  # scans. They may be far larger than the atlas, which shows only once they are read
LARGE = 40_000_000  # voxels, above which only one scan is held in memory at a time


@dataclass(frozen=True)
class _Read:
    scan: Volume
    anchor: Anchor
    warnings: list[str]


@dataclass(frozen=True)
class _Labelled:
    """What is left of a scan's work once its `classes` are on its own grid. The working space's arrays are freed.

    `signals` are by frame.
    """

    scan: Volume
    classes: np.ndarray
    images: dict[str, nib.Nifti1Image]
    signals: list[dict[str, float]]
    folded: float | None
    look: list[float]
    warnings: list[str]


def default_folder(run: Run, route: str) -> Path:
    name = "predictions" if route == run.routes[0] else f"predictions-{route}"
    return Path(f"{run.folder.stem}-{name}").absolute() if run.is_packed else run.folder / name


class Batch:
    def __init__(
        self, run: Run, folder: Path, route: str, extras: Sequence[str] = (), orientation: str | None = None
    ) -> None:
        self.run, self.outputs, self.route = run, Outputs(folder), route
        self.extras, self.orientation = list(extras), orientation
        self.problems: list[str] = []
        self.inputs: list[Path] = []  # as the user gave them
        self.maps: list[Case] = []  # other images of the same patients, to be measured
        self.bids: Path | None = None  # where the label maps also go, as derivatives
        self._hooks = hooks_of(run.settings.method)
        # Large scans keep the networks busy, and the memory of reading and writing at once would add up.
        # Small ones take longer to place than to segment, and a stage may lead the next by SMALL voxels of them.
        spare, voxels = max(usable_cores() - 1, 1), run.space.atlas.data.size
        self._depth = min(max(SMALL // voxels, 1), MOST_AHEAD)
        self._readers, at_once = (2, spare + 2) if voxels < SMALL else (1, spare)
        self._spare_core = threading.Semaphore(at_once)

    def __call__(self, cases: Sequence[Case], overwrite: bool = False, share: slice = slice(None)) -> None:
        """Finish every scan in `share` that can be finished, and then raise the others' problems together."""
        inputs = {path.resolve() for case in [*cases, *self.run.split.everyone] for path in case.files}
        for case in cases:
            if (target := self.outputs.path(case.name)).resolve() in inputs:
                raise InputError(f"{target} is an input, and a result would replace it. Give another --out.")
        if (lost := set(self.extras).difference(*(extras_for(case, self.extras) for case in cases))) and cases:
            raise InputError(f"--save {min(lost)} is for DICOM scans, and none of these is one. Give --save slicer.")
        if self.bids:
            check_derivatives(self.bids, self.outputs.folder, cases)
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
        self.problems += add_maps(self.maps, self.outputs, self.run.table.unmerged(), [case.name for case in cases])
        if any(self.outputs.records()) or self.outputs.failures():
            self.run.table.write_colour_tables(self.outputs.folder / "colours")
            with self.outputs.lock():
                self.outputs.remember_inputs(self.inputs)
                write_tables(self.outputs)
                write_text(self.outputs.folder / METHODS_TEXT, about_results(self.run, self.outputs) + "\n")
                write_report(self.outputs, self.run)
                self.problems += write_derivatives(self.bids, self.run, self.outputs) if self.bids else []
        if self.run.caution:
            warn(self.run.caution)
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
        predictor, read_one = None, functools.partial(self._read, self._hooks.placer(self.run))
        writes: deque[Future[None]] = deque()
        with (
            closing(ahead(read_one, [case for case, _ in waiting], self._readers, self._depth)) as reads,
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
                writes.append(
                    writer.submit(self._write, filing, case, origin, self._label(predictor, case, got, writer))
                )
                if count % self._depth == 0:
                    give_back_gaps()
                size = got.scan.data.size
                may_wait = self._depth if size < SMALL else int(size < LARGE)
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
            scan = read_case(case, self.orientation)
            for extra in set(self.extras) - set(extras_for(case, self.extras)):
                warn(f"{case.image} is not DICOM, so it gets no {extra}.")
            if missing := self._missing(scan):
                warn(f"{case.name} has no {missing}, and is segmented without.")
            return _Read(scan, anchor_of(scan, place), warnings)

    def _missing(self, scan: Volume) -> str:
        return ", ".join(
            name for name, one in zip(self.run.record.contrasts.names, scan.contrasts, strict=False) if not one
        )

    def _label(self, predictor: "Predictor", case: Case, got: _Read, writer: ThreadPoolExecutor) -> Future[_Labelled]:
        if not got.scan.is_series:
            result = predictor.infer(got.anchor.placed, self.route, self.extras)
            return writer.submit(self._on_own_grid, predictor, case, got, result)
        labelled: Future[_Labelled] = Future()
        try:
            with within_memory(case.image), noted() as warnings:
                classes, signals = label_series(predictor, got.scan, got.anchor, self.route)
        except InputError as error:
            labelled.set_exception(error)
            self.outputs.fail(case, error)
        else:
            look = look_of(got.anchor.placed.image)
            labelled.set_result(_Labelled(got.scan, classes, {}, signals, None, look, got.warnings + warnings))
        return labelled

    def _on_own_grid(self, predictor: "Predictor", case: Case, got: _Read, result: "Result") -> _Labelled:
        extras, placed = extras_for(case, self.extras), got.anchor.placed
        with self._spare_core, noted() as warnings:
            classes, images = predictor.own_grid(got.scan, placed, result, self.route, extras)
        look = look_of(placed.image)
        return _Labelled(got.scan, classes, images, [result.signals], result.folded, look, got.warnings + warnings)

    def _write(self, filing: Filing, case: Case, origin: Origin, labelled: Future[_Labelled]) -> None:
        with self._noting_problems(case):
            done, names = labelled.result(), self.run.record.contrasts.names
            rows = [
                rated(signals, self.run) | {"missing_contrasts": self._missing(done.scan)} for signals in done.signals
            ]
            qc = worst(rows)
            if qc["flag"]:
                warn(f"check the result for {case.image}: {qc['reason']}.")
            record = ScanRecord(
                name=case.name,
                source=str(case.image),
                run=str(self.run.folder.absolute()),
                origin=origin,
                qc=qc,
                folded=done.folded,
                warnings=done.warnings,
                look=done.look,
                channels=[str(path) if path else None for path in case.channels],
                lead=case.lead,
                contrast=names[done.scan.lead] if names else "",
                frames=rows if done.scan.is_series else [],
            )
            with self.outputs.scan_lock(case.name):
                self.problems += filing.write(
                    case, record, done.scan, done.classes, done.images, extras_for(case, self.extras)
                )
