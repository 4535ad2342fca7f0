"""Which scans a study has: add a file, follow a rename, notice a deletion, and record a prediction."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import find_scans
from data_util.datasets.loading import as_its_header_says
from data_util.errors import InputError, noted, warn
from data_util.files.atomic import StorageError
from data_util.labels.merge import Merge
from data_util.volume import Volume
from styleseg.inference.signals import agreement
from styleseg.study import review
from styleseg.study.edits import Namesakes, namesakes_in
from styleseg.study.model import Failure, Prediction, Scan, Source, counterparts, stamp_of
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.outputs import check_free, take_away
from styleseg.study.store import Study

UNREAD = "unread-"  # starts the identity of a scan from an older folder, until its file is seen again


def source_of(case: Case) -> Source:
    channels = [str(path) if path else None for path in case.channels]
    stamp = stamp_of(case.image)  # Taken first, so that a later change shows.
    return Source(case.name, str(case.image), channels, case.lead, [*map(file_hash, case.scans)], stamp)


def _set_sources(scan: OpenScan, sources: list[Source], namesakes: Namesakes, **more: Any) -> None:
    """Edits under a name that goes are recorded first."""
    if lost := set(scan.record.names) - {source.name for source in sources}:
        review.take_in_edits(scan, namesakes)
        for name in lost:
            take_away(scan, name)
            namesakes.pop(name, None)
    scan.change(sources=sources, is_missing=False, **more)


def _content(source: Source) -> tuple[str, bool]:
    """The same bytes hold the same scan, unless a fourth axis is read as contrasts one time and as frames the other."""
    return source.hashes[0], source.image in source.channels


class Intake:
    """Adds one command's `cases` to a study. `by_force`, a scan takes its name from another scan or file."""

    def __init__(self, study: Study, cases: Sequence[Case], by_force: bool = False) -> None:
        self.study, self._cases, self._by_force = study, cases, by_force
        self._known = {_content(one): (scan.identity, one.axes) for scan in study.scans() for one in scan.sources}

    @functools.cached_property
    def namesakes(self) -> Namesakes:
        return namesakes_in(self.study, self._cases)

    def identified(self, source: Source, read: Callable[[], Volume]) -> tuple[str, Source]:
        """A file's identity, and its source with its axes. It keeps those that it had, even if a reader changes."""
        identity, axes = self._known.get(_content(source), (UNREAD, None))
        if identity.startswith(UNREAD):
            identity, axes = (volume := read()).identity(), volume.order.tolist()
        return identity, replace(source, axes=axes)

    def add_if_known(self, case: Case) -> tuple[Scan, Source] | None:
        """Add a case whose file the study has seen before, under any name. No voxel is read."""
        source = source_of(case)
        if _content(source) not in self._known:
            return None
        identity, axes = self._known[_content(source)]
        if identity.startswith(UNREAD):
            identity, axes = self._known[_content(source)] = self._identify(identity, as_its_header_says(case))
        source, record = replace(source, axes=axes), self.study.scan(identity)
        if not record or source not in record.sources or record.is_missing or self.study.failure(case.name):
            record = self.add(identity, source)
        return record, source

    def register_file(self, case: Case) -> None:
        """Add a case without predicting it, or record why it cannot be read."""
        try:
            earlier = self.study.failure(case.name)
            if earlier and earlier.stamp == stamp_of(case.image) or self.add_if_known(case):
                return
            volume = as_its_header_says(case)
            self.add(volume.identity(), replace(source_of(case), axes=volume.order.tolist()))
        except StorageError:
            raise
        except InputError as error:
            fail(self.study, case, str(error))

    def _identify(self, unread: str, volume: Volume) -> tuple[str, list[list[float]]]:
        identity, axes = volume.identity(), volume.order.tolist()
        with self.study.lock(), opened(self.study, unread) as scan:
            if scan.record.outputs and self.study.scan(identity) is None:
                scan.change(identity=identity, axes=axes)
        return identity, axes

    def _is_given(self, source: Source) -> bool:
        """Whether one of the cases has this file's bytes, and so will bring its scan back under another name."""
        size = source.stamp and source.stamp[0]
        alike = [case for case in self._cases if (stamp := stamp_of(case.image)) and size in (None, stamp[0])]
        return any(file_hash(case.image) == source.hashes[0] for case in alike)

    def _free_the_name(self, holder: Scan, source: Source) -> None:
        held = next(one for one in holder.sources if one.name == source.name)
        has_moved = self._is_given(held)
        if not (has_moved or held.image == source.image or holder.is_missing or self._by_force):
            raise InputError(
                f"{self.study.path(source.name)} belongs to another scan, {held.image}. "
                f"Rename {source.image}, give another --out, or give --overwrite to replace that scan."
            )
        with opened(self.study, holder.identity) as scan:
            _set_sources(scan, [one for one in scan.record.sources if one.name != source.name], self.namesakes)
        if not (has_moved or scan.record.sources) and (scan.record.reviewed or scan.record.is_left_out):
            warn(
                f"{source.image} now holds another scan, so the corrections and marks of {source.name} do not apply. "
                "They come back if the earlier file does."
            )

    def add(self, identity: str, source: Source) -> Scan:
        """Record that a file holds a scan, which may be known under another name."""
        study = self.study
        with study.lock():
            holder, label_map = study.named(source.name), study.path(source.name)
            if holder and holder.identity != identity:
                self._free_the_name(holder, source)
            with opened(study, identity) as scan:
                if label_map.exists() and not scan.record.predictions and not scan.record.outputs:
                    if not self._by_force:
                        check_free(study, None, [label_map])
                    study.set_aside(source.name, label_map)
                # The file takes the place of the first source that it replaces. If there is none, it is a copy.
                replaced = [
                    source if source.name == one.name or source.image == one.image or not one.is_intact else one
                    for one in scan.record.sources
                ]
                sources = list({one.name: one for one in [*replaced, source]}.values())
                is_left_out = scan.record.is_left_out or bool(
                    (failure := study.failure(source.name)) and failure.is_left_out
                )
                axes = scan.record.axes or source.axes
                _set_sources(scan, sources, self.namesakes, axes=axes, is_left_out=is_left_out)
            study.forget_failure(source.name)
        return scan.record

    def notice_deletions(self, folders: Sequence[Path]) -> None:
        """Note the scans that were deleted from these `folders`, in which the cases were found.

        A file that is gone from anywhere else may be on a disk that is not mounted, so its scan still counts.
        """
        study, names = self.study, {case.image: case.name for case in self._cases}

        def is_deleted(image: str) -> bool:
            return not Path(image).exists() and any(map(Path(image).is_relative_to, folders))

        with study.lock():
            study.change_requests(folders=[*map(str, folders)])
            for record in study.scans():
                gone = [source for source in record.sources if not Path(source.image).exists()]
                if not gone and not record.is_missing:
                    continue
                with opened(study, record.identity) as scan:
                    if left := [source for source in scan.record.sources if source.is_intact]:
                        _set_sources(scan, left, self.namesakes)
                    elif gone and is_deleted(gone[0].image) and not self._is_given(gone[0]):
                        scan.change(is_missing=True)
            for failure in study.failures():
                if is_deleted(failure.image) or names.get(Path(failure.image), failure.name) != failure.name:
                    study.forget_failure(failure.name)


def notice_deletions(study: Study) -> None:
    """As `Intake.notice_deletions`, for a command that is given no scans."""
    folders = [folder for folder in map(Path, study.requests().folders) if folder.is_dir()]
    known = {one.image for one in study.failures()} | {one.image for scan in study.scans() for one in scan.sources}
    new: list[Case] = []  # One of these may be a scan under another name.
    for folder in folders if not all(Path(image).exists() for image in known) else ():
        with contextlib.suppress(InputError), noted(quiet=True):
            new += [case for case in find_scans([folder]) if str(case.image) not in known]
    Intake(study, new).notice_deletions(folders)


def remove(study: Study, name: str) -> None:
    """Take a scan out of every output. Its predictions and corrections come back if its file is given again."""
    with study.lock():
        if holder := study.named(name):
            with opened(study, holder.identity) as scan:
                _set_sources(scan, [one for one in scan.record.sources if one.name != name], namesakes_in(study))
        study.forget_failure(name)
        study.change_requests(expected={key: file for key, file in study.requests().expected.items() if key != name})


def mark_by_name(study: Study, name: str, mark: str) -> None:
    """Leave a scan out, or take its last mark back. It need not have a prediction, and its file may be broken."""
    with study.lock():
        if study.named(name) is None and study.failure(name) is None and mark:
            case = Case(name, Path(study.requests().expected[name]))
            Intake(study, [case]).register_file(case)
        if failure := study.failure(name):
            study.save_failure(replace(failure, is_left_out=bool(mark)))
        if record := study.named(name):
            if name != record.name:
                raise InputError(f"{name} is a copy of {record.name}, and is not counted. Mark {record.name} instead.")
            with opened(study, record.identity) as scan:
                review.mark(scan, mark)


def show_run(study: Study, run: str) -> None:
    """Go back to a run's predictions, for each scan that has one."""
    namesakes = namesakes_in(study)
    for record in study.scans():
        if found := [index for index, one in enumerate(record.predictions) if one.run == run]:
            with opened(study, record.identity) as scan:
                review.take_in_edits(scan, namesakes)
                review.show(scan, record.shown if record.shown in found else found[-1])  # type: ignore[arg-type]
    study.change_requests(run=run)


def fail(study: Study, case: Case, error: str) -> Failure:
    """A scan that was left out stays so, even once its file is broken."""
    earlier = study.failure(case.name) or study.named(case.name)
    study.save_failure(
        failure := Failure(
            case.name, str(case.image), error, bool(earlier and earlier.is_left_out), stamp_of(case.image)
        )
    )
    return failure


def made_by(scan: Scan, source: Source, run: str, route: str, orientation: str | None) -> int | None:
    """The index of the prediction that this run has made of the scan, with the contrasts that it has now."""
    wanted = run, route, orientation, source.hashes[1:]
    found = [
        at for at, one in enumerate(scan.predictions) if (one.run, one.route, one.orientation, one.further) == wanted
    ]
    return found[-1] if found else None


def add_prediction(scan: OpenScan, prediction: Prediction, namesakes: Namesakes) -> None:
    """It becomes the current one, and the earlier ones stay."""
    record = scan.record
    if record.shown is None:
        beside = [path for name in record.names for path in namesakes.get(name, ()) if path.exists()]
        scan.change(ignored=[file_hash(path) for path in beside if scan.study.key(path) not in record.outputs])
    elif (earlier := record.prediction).run != prediction.run:
        classes = {id_: index for index, id_ in enumerate(prediction.structures, start=1)}
        same = {old: classes[new] for old, new in counterparts(earlier.structures, prediction.structures).items()}
        before = Merge({0: 0} | same, 0)(scan.stored_array(earlier.file))
        overlap = agreement(before, Merge(classes, 0)(scan.stored_array(prediction.file)), len(classes) + 1)
        prediction = replace(prediction, previous_file=earlier.file, overlap=overlap)
    versions = review.with_current(scan)
    scan.change(predictions=[*record.predictions, prediction], shown=len(record.predictions), versions=versions)
