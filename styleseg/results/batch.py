"""Predict many scans into a study. One is read and another written while the networks work on a third."""

import functools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np

from data_util.console import progress, say
from data_util.datasets.case import Case
from data_util.datasets.loading import as_its_header_says, read_case
from data_util.errors import Guess, InputError, noted, warn, within_memory
from data_util.events import emit
from data_util.files.atomic import StorageError
from data_util.volume import Volume
from styleseg.inference.placing import SMALL
from styleseg.inference.series import Anchor, anchor_of, label_series
from styleseg.methods import hooks_of
from styleseg.methods.hooks import Placer
from styleseg.results import derivatives
from styleseg.results.extras import FROM_NETWORKS, check_extras
from styleseg.results.quality import rated
from styleseg.results.review import appearance_of
from styleseg.results.update import bring_up_to_date, update_scan
from styleseg.run.folder import ROUTES, Run
from styleseg.runtime.ahead import ahead
from styleseg.runtime.memory import give_back_gaps
from styleseg.runtime.threads import usable_cores
from styleseg.study import outputs, review, scans
from styleseg.study.edits import warn_of_unused_files
from styleseg.study.maps import assign_maps
from styleseg.study.model import Prediction, Scan, Source
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.opening import open_study
from styleseg.study.requests import remember
from styleseg.study.runs import choose_run
from styleseg.study.snapshot import Snapshot

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor, Result

AHEAD = 2 * SMALL  # voxels of small scans that are read and placed while TensorFlow loads
MOST_UNWRITTEN = 8  # small scans
LARGE = 40_000_000  # voxels, above which only one scan is held in memory at a time


@dataclass(frozen=True)
class Asked:
    """The options of one command that a study remembers. The paths are absolute."""

    inputs: Sequence[Path] = ()
    save: Sequence[str] = ()
    maps: Sequence[Path] = ()
    bids: Sequence[Path] = ()


@dataclass(frozen=True)
class _Read:
    """It has no `anchor` if it was only saved again, and needs no prediction."""

    identity: str
    source: Source
    scan: Volume
    anchor: Anchor | None
    warnings: list[str]


@dataclass(frozen=True)
class _Labelled:
    """What is left of a scan's work once its `classes` are on its own grid. `signals` are by frame."""

    read: _Read
    classes: np.ndarray
    signals: list[dict[str, float]]
    appearance: list[float]
    images: dict[str, nib.Nifti1Image] = field(default_factory=dict)
    folded: float | None = None


class Batch:
    def __init__(
        self, run: Run, folder: Path, route: str, orientation: str | None = None, overwrite: bool = False
    ) -> None:
        self.run, self.study, self.route = run, open_study(folder), route
        self.orientation, self.overwrite = orientation, overwrite
        self.problems: list[str] = []
        self._hooks = hooks_of(run.settings.method)
        # Large scans keep the networks busy, and the memory of reading and writing at once would add up.
        # Small ones take longer to place than to segment, so a stage may lead the next by several of them.
        spare, voxels = max(usable_cores() - 1, 1), run.space.atlas.data.size
        self._largest, self._unwritten = voxels, min(max(SMALL // voxels, 1), MOST_UNWRITTEN)
        self._readers, at_once = (2, spare + 2) if voxels < SMALL else (1, spare)
        self._spare_core, self._noting_size = threading.Semaphore(at_once), threading.Lock()

    def __call__(self, cases: Sequence[Case], asked: Asked = Asked(), share: slice = slice(None)) -> Snapshot:  # noqa: B008
        """Finish every scan in `share` that can be finished. The others' problems are added to `problems`."""
        study = self.study
        emit("step", name="predicting")
        self._check(cases, asked)
        remember(study, cases, asked.inputs, asked.save, asked.maps, asked.bids)
        choose_run(study, self.run)
        self._requests, self._intake = study.requests(), scans.Intake(study, cases, self.overwrite)
        self._images = [kind for kind in self._requests.save if self.run.has_model(FROM_NETWORKS.get(kind, ""))]
        try:
            waiting = self._reuse_predictions(cases[share])
            if skipped := len(cases[share]) - len(waiting):
                say(f"{skipped} of {len(cases[share])} scans were already done with {ROUTES[self.route]}.")
            if waiting:
                self._predict(waiting)
        except KeyboardInterrupt:  # The tables must then say that they are partial.
            assign_maps(study, asked.maps, cases)
            bring_up_to_date(study)
            raise
        self._intake.notice_deletions([path for path in asked.inputs if path.is_dir()])
        self.problems += [*assign_maps(study, asked.maps, cases), *bring_up_to_date(study)]
        self.problems, now = list(dict.fromkeys(self.problems)), Snapshot.of(study)
        for caution in filter(None, [self.run.caution, *now.cautions(), *(now.joined.warnings if now.joined else ())]):
            warn(caution)
        warn_of_unused_files(study, cases)
        return now

    def _check(self, cases: Sequence[Case], asked: Asked) -> None:
        inputs = {path.resolve() for case in [*cases, *self.run.split.everyone] for path in case.files}
        for case in cases:
            if (target := self.study.path(case.name)).resolve() in inputs:
                raise InputError(f"{target} is an input, and a result would replace it. Give another --out.")
        check_extras(asked.save, cases)
        for folder in asked.bids:
            derivatives.check_derivatives(folder, self.study.folder, cases)
            derivatives.claim(folder)
        self._asked = asked

    @contextmanager
    def _noting_problems(self, case: Case) -> Iterator[None]:
        """One scan's problem never stops the others. A scan that is left out may be broken."""
        try:
            with within_memory(case.image):
                yield
        except StorageError:
            raise
        except InputError as error:
            emit("scan", name=case.name, state="failed", message=str(error))
            if not scans.fail(self.study, case, str(error)).is_left_out:
                self.problems.extend(error.problems)

    def _stored(self, record: Scan | None, source: Source) -> int | None:
        """The index of the prediction that this command would make, if the study has it with all its files."""
        if record is None or self.overwrite:
            return None
        if (index := scans.made_by(record, source, self.run.outcome.id, self.route, self.orientation)) is None:
            return None
        prediction = record.predictions[index]
        has_images = record.names[:1] == [source.name] and len(prediction.quality) == 1  # no copy, and no series
        current = (outputs.is_current(self.study, record, source.name, kind, prediction.file) for kind in self._images)
        return index if not has_images or all(current) else None

    def _reuse_predictions(self, cases: Sequence[Case]) -> list[Case]:
        """Show this run's stored prediction of each scan whose file is known. Gives the cases that must be read."""
        waiting = []
        for case in cases:
            with self._noting_problems(case):
                known = self._intake.add_if_known(case)
                if known is None or (index := self._stored(*known)) is None:
                    waiting.append(case)
                elif index != known[0].shown:
                    with opened(self.study, known[0].identity) as scan:
                        review.take_in_edits(scan, self._intake.namesakes)
                        review.show(scan, index)
        return waiting

    def _predict(self, waiting: Sequence[Case]) -> None:
        predictor, read_one = None, functools.partial(self._read, self._hooks.placer(self.run))
        writes: deque[Future[None]] = deque()
        with (
            closing(ahead(read_one, waiting, self._readers, lambda: AHEAD // self._largest)) as reads,
            ThreadPoolExecutor(1) as writer,
            progress(f"segmenting with {ROUTES[self.route]}") as show,
        ):
            for count, (case, read) in enumerate(zip(waiting, reads, strict=True), start=1):
                if predictor is None:  # TensorFlow loads while the first scans are read.
                    predictor = self._predictor()
                with self._noting_problems(case):
                    got = read.result()
                    writes.append(
                        writer.submit(self._write, case, got.identity, got.source, self._label(predictor, got, writer))
                    )
                    size = got.scan.data.size
                    may_wait = self._unwritten if size < SMALL else int(size < LARGE)
                    while len(writes) > may_wait:
                        writes.popleft().result()
                if count % self._unwritten == 0:
                    give_back_gaps()
                show(count / len(waiting), f"scan {count} of {len(waiting)}")
            for write in writes:
                write.result()

    def _predictor(self) -> "Predictor":
        from styleseg.inference.tensors import reserve_memory

        reserve_memory()
        return self._hooks.predictor(self.run.trained)

    def _read(self, place: Placer, case: Case) -> _Read:
        with self._spare_core, within_memory(case.image), noted() as warnings:
            source, scan = scans.source_of(case), read_case(case, self.orientation)
            with self._noting_size:
                self._largest = max(self._largest, scan.data.size)  # Scans may be far larger than the atlas.
            identity, source = self._intake.identified(
                source, lambda: as_its_header_says(case) if self.orientation else scan
            )
            record = self.study.scan(identity)
            if record and record.predictions and (len(record.predictions[0].quality) > 1) != scan.is_series:
                raise InputError(
                    f"{case.image} cannot be in {self.study.folder} both as a time series and as one of its volumes. "
                    "Give another --out."
                )
            if self._stored(record, source) is not None and not self._images:
                return _Read(identity, source, scan, None, warnings)
            if missing := self._missing(scan):
                warn(f"{case.name} has no {missing}, and is segmented without.")
            return _Read(identity, source, scan, anchor_of(scan, place), warnings)

    def _missing(self, scan: Volume) -> str:
        names = self.run.record.contrasts.names
        return ", ".join(name for name, one in zip(names, scan.contrasts, strict=False) if not one)

    def _label(self, predictor: "Predictor", got: _Read, writer: ThreadPoolExecutor) -> Future[_Labelled] | None:
        if got.anchor is None:
            return None
        if not got.scan.is_series:
            result = predictor.infer(got.anchor.placed, self.route, self._images)
            return writer.submit(self._on_own_grid, predictor, got, got.anchor, result)
        if self._asked.save:
            self.problems.append(
                f"{got.source.image} is a time series, so it gets only its label map. Leave --save out."
            )
        with noted() as warnings:
            classes, signals = label_series(predictor, got.scan, got.anchor, self.route)
        read = replace(got, anchor=None, warnings=got.warnings + warnings)
        return writer.submit(_Labelled, read, classes, signals, appearance_of(got.anchor.placed.image))

    def _on_own_grid(self, predictor: "Predictor", got: _Read, anchor: Anchor, result: "Result") -> _Labelled:
        with self._spare_core, noted() as warnings:
            classes, images = predictor.own_grid(got.scan, anchor.placed, result, self.route, self._images)
        read = replace(got, anchor=None, warnings=got.warnings + warnings)  # The working space's arrays are freed.
        return _Labelled(read, classes, [result.signals], appearance_of(anchor.placed.image), images, result.folded)

    def _prediction(self, scan: OpenScan, done: _Labelled) -> Prediction:
        read, names = done.read, self.run.record.contrasts.names
        return Prediction(
            file=scan.keep_prediction(self.run.table.to_ids(done.classes), read.scan, read.source),
            run=self.run.outcome.id,
            run_folder=str(self.run.folder.absolute()),
            route=self.route,
            orientation=self.orientation,
            further=read.source.hashes[1:],
            structures=self.run.table.names_by_id,
            quality=[rated(one, self.run) | {"missing_contrasts": self._missing(read.scan)} for one in done.signals],
            folded=done.folded,
            warnings=[*map(str, read.warnings)],
            notes=list(dict.fromkeys(one.note for one in read.warnings if isinstance(one, Guess))),
            appearance=done.appearance,
            contrast=names[read.scan.lead] if names else "",
        )

    def _write(self, case: Case, identity: str, source: Source, labelled: Future[_Labelled] | None) -> None:
        with self._noting_problems(case):
            done, namesakes = labelled.result() if labelled else None, self._intake.namesakes
            self._intake.add(identity, source)
            with opened(self.study, identity) as scan:
                review.take_in_edits(scan, namesakes)  # before the prediction that they were made from is replaced
                if self.overwrite:
                    review.withdraw(scan, namesakes)
                index = scans.made_by(scan.record, source, self.run.outcome.id, self.route, self.orientation)
                if done:
                    scan.offer(source.image, self.orientation, done.read.scan)
                if done and (index is None or self.overwrite):
                    scans.add_prediction(scan, self._prediction(scan, done), namesakes)
                elif index is not None:
                    review.show(scan, index)
                prediction = scan.record.prediction
                for kind, image in done.images.items() if done and source.name == scan.record.name else ():
                    writers = {self.study.path(case.name, kind): functools.partial(nib.save, image)}
                    outputs.put(scan, case.name, kind, prediction.file, writers, self.overwrite)
                update_scan(scan, self._requests, namesakes)  # Its problems are gathered at the end.
            if prediction.worst["flag"]:
                warn(f"check the result for {case.image}: {prediction.worst['reason']}.")
            emit("scan", name=case.name, state="done", flag=prediction.worst["flag"])
