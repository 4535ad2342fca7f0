"""Turn a folder's corrections into labelled scans for a run to learn from. Nothing is written."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from data_util.console import say
from data_util.datasets.case import Case, at_even_steps, file_hash
from data_util.datasets.loading import read_case
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_labels
from data_util.labels.faults import check_interpolation
from data_util.labels.overlap import dice
from data_util.labels.sparse import filled_in
from data_util.volume import Volume, joined, split
from styleseg.inference.series import anchor_of, label_series
from styleseg.methods import hooks_of
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected, Labelled
from styleseg.study.correction import UNREVIEWED, Correction
from styleseg.study.edits import Edit, combined, find_namesakes, ids_in, inferred, read_edits, unread_files
from styleseg.study.model import Scan
from styleseg.study.open_scan import opened
from styleseg.study.review import with_edits
from styleseg.study.stamp import is_stamped
from styleseg.study.store import Study

LOST = 0.5  # the overlap with the correction, under which the rest of a prediction is no use even as a guess
FRAMES_OF_A_WHOLE = 4
ROUNDING = 5e-4  # of the labelled voxels, by which one model's predictions may differ between machines

ByFrame = dict[int | None, Corrected]  # The frame is None unless the scan is a series.
Files = dict[str, tuple[str, np.ndarray]]  # as in `Corrected`


def _completed(classes: np.ndarray, known: np.ndarray, predicted: np.ndarray | None, spacing: np.ndarray) -> np.ndarray:
    """A guess at the rest: next to a correction the same, and farther off the prediction, unless that was lost."""
    nearest = filled_in(classes, known, spacing)
    if predicted is None:
        return nearest
    ours, theirs = predicted[known] > 0, classes[known] > 0
    if theirs.any() and dice(ours, theirs) < LOST:
        return nearest
    thin = [axis for axis in range(3) if spacing[axis] < 2 * spacing.min()]
    return np.where(ndimage.maximum_filter(known, 3, axes=thin), nearest, predicted).astype(classes.dtype)


def _training_frames(correction: Correction) -> Sequence[int]:
    """Of a series that is right throughout, a few at even steps teach as much as all."""
    frames = np.flatnonzero(correction.known.any(axis=(0, 1, 2))).tolist()
    return at_even_steps(frames, FRAMES_OF_A_WHOLE) if correction.known.all() else frames


class _Reader:
    """With `may_predict`, the `run` labels a scan again if the folder has no record of its prediction."""

    def __init__(self, run: Run, study: Study, may_predict: bool) -> None:
        self.run, self.study, self._may_predict = run, study, may_predict
        self._hooks, self._table = hooks_of(run.settings.method), run.table.unmerged()

    @functools.cached_property
    def _model(self) -> tuple:
        return self._hooks.placer(self.run), self._hooks.predictor(self.run.trained)

    def _predict(self, scan: Volume) -> np.ndarray:
        place, predictor = self._model
        return self._table.to_ids(label_series(predictor, scan, anchor_of(scan, place), self.run.routes[0])[0])

    def _learned(self, scan: Volume, learned: ByFrame, orientation: str | None) -> Correction | None:
        """What the run has of a scan from earlier rounds, unless it was read under other axes then."""
        frames = [np.full(scan.data.shape[:3], UNREVIEWED, np.int32)] * len(scan.frames)
        for frame, one in learned.items():
            if one.orientation == orientation:
                ids, known = self._table.to_ids(one.labelled.classes), one.labelled.known
                frames[frame or 0] = Correction.of(ids, np.ones(ids.shape, bool) if known is None else known).ids
        return Correction(joined(frames, scan)) if learned else None

    def recorded(self, record: Scan, files: Mapping[Path, str], learned: ByFrame) -> ByFrame:
        """Of a scan that was predicted into the folder. `files` are the edits that are not in its record yet."""
        if not (source := record.sources[0]).is_intact:
            raise InputError(
                f"{source.image} is gone or has changed, so its correction cannot be learned. "
                "Put it back, or run predict on the folder that has it now."
            )
        with opened(self.study, record.identity) as scan:
            prediction, volume = record.prediction, scan.volume
            correction, approved = with_edits(scan, read_edits(scan, files))
            structures = prediction.structures, self._table.names_by_id
            guess = Correction(scan.predicted).translated(*structures, scan.predicted).ids.clip(0)
            if correction := approved or correction:
                if set(structures[0]) != set(structures[1]):
                    raise InputError(
                        f"{self.study.path(record.name)} has other structures than {self.run.folder}. "
                        "Predict its scan with that run first."
                    )
                correction = correction.translated(*structures, guess)
            earlier = self._learned(volume, learned, prediction.orientation)
            if earlier and record.withdrawn_file:
                earlier = Correction.of(earlier.ids, scan.array(record.withdrawn_file) == 0)
            named = some(list(files)) or self.study.path(record.name)
            return self._by_frame(volume, correction, earlier, guess, prediction.orientation, named, {})

    def unrecorded(self, case: Case, paths: Sequence[Path], learned: ByFrame) -> ByFrame:
        """Of label maps that were copied or drawn elsewhere."""
        orientation = next(iter(learned.values()), self.run.record).orientation
        volume, edits = read_case(case, orientation), []
        files: Files = dict(learned[None].files) if None in learned else {}
        guess = self._predict(volume) if self._may_predict else None
        for path in paths:
            key, hashed = self.study.key(path), file_hash(path)
            if is_stamped(path) or hashed in (known for known, _ in files.values()):
                continue
            labels = read_labels(path, orientation, volume)
            check_interpolation(labels)
            ids = ids_in(labels, self.run.table)
            bases = [one for one in (guess, files[key][1] if key in files else None) if one is not None]
            base = min(bases, key=functools.partial(_differences, ids), default=None)
            if base is None or _differences(ids, base) > ROUNDING * np.count_nonzero(base):
                edits.append(Edit(path, hashed, ids, inferred(labels, ids, base, self.run.table.ignore)))
                files[key] = hashed, ids
        earlier = self._learned(volume, learned, orientation)
        return self._by_frame(volume, combined(edits, case.name), earlier, guess, orientation, some(paths), files)

    def _by_frame(
        self,
        scan: Volume,
        new: Correction | None,
        earlier: Correction | None,
        guess: np.ndarray | None,
        orientation: str | None,
        source: object,
        files: Files,
    ) -> ByFrame:
        correction = new.added_to(earlier) if new else earlier
        if correction is None or not correction.known.any():
            return {}
        taken: ByFrame = {}
        for frame in _training_frames(correction) if scan.is_series else [None]:
            own, volume = Correction(split(correction.ids)[frame or 0]), scan.frame(frame or 0)
            classes, known = self._table.to_classes(np.maximum(own.ids, 0)), own.known
            if not known.all():
                predicted = None if guess is None else self._table.to_classes(split(guess)[frame or 0])
                classes = _completed(classes, known, predicted, scan.spacing)
            if classes.any():
                labelled = Labelled(volume, classes, None if known.all() else known)
                taken[frame] = Corrected(labelled, orientation, {} if scan.is_series else files)
        if not taken:
            warn(f"{source} has no labelled voxel, and was skipped.")
        else:
            say(f"Learning from {source}: {correction.extent}.")
        return taken


def _differences(first: np.ndarray, second: np.ndarray) -> int:
    return int(np.count_nonzero(first != second))


def _check_strangers(place: Path, strangers: Sequence[Path]) -> None:
    if strangers:
        raise InputError(
            f"in {place}, no scan has the name of {some([path.name for path in strangers])}. "
            "Name each correction after its scan, or move it away. "
            "If its scan is new to the run, give that scan's folder as --dataset."
        )


def gather_corrections(
    study: Study, place: Path, run: Run, cases: Sequence[Case], atlases: Sequence[Case], may_predict: bool
) -> dict[Case, Corrected]:
    """What the run has learned already and nobody has withdrawn, with the corrections in `place`.

    `place` is the study's folder, or one file in it. The corrections are of `cases`, or of scans predicted there.
    """
    records = {record.name: record for record in study.scans()}
    scans = {case.name: case for case in cases} | {name: one.sources[0].case for name, one in records.items()}
    labels = [Case(case.name, case.labels) for case in atlases if case.labels]
    namesakes = find_namesakes(study, place, study.scans(removed_too=True), [*cases, *labels])
    _check_strangers(place, namesakes.get(None, []))
    read, taken, has_any = _Reader(run, study, may_predict), Corrected.all_of(run), False
    drawn = {file_hash(one.image) for one in atlases if one.frame is None and one.image.exists()}
    for name, case in scans.items():
        record = records[name] if name in records and records[name].is_predicted else None
        unread = unread_files(study, record, namesakes) if record else dict.fromkeys(namesakes.get(name, []), "")
        files = {path: hashed for path, hashed in unread.items() if path.is_relative_to(place)}
        is_reviewed = files or (record and (record.reviewed or record.withdrawn_file))
        is_unwanted = record and (record.is_left_out or record.is_missing or study.failure(name))
        if not (is_reviewed or is_unwanted):
            continue
        hashed = record.sources[0].hashes[0] if record else file_hash(case.image)
        own = [one for one in taken if one.image == case.image or run.record.hashes.get(str(one.image)) == hashed]
        learned = {one.frame: taken.pop(one) for one in own}
        whole, found = replace(case, labels=None, frame=None), {}
        if is_reviewed and hashed in drawn:
            warn(f"{some(list(files)) or study.path(name)} is not used: its scan is an atlas, whose own labels stand.")
            has_any = True
        elif not is_unwanted:
            found = read.recorded(record, files, learned) if record else read.unrecorded(whole, list(files), learned)
        taken |= {replace(whole, frame=frame): one for frame, one in found.items()}
        has_any = has_any or bool(found or learned)
    if not has_any:
        raise InputError(
            f"{place} holds no corrected label map: each is as it was predicted. Correct one and save it there."
        )
    return taken
