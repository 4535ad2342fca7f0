"""Turn a folder's corrections into labelled scans for a run to learn from."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from data_util.console import say
from data_util.datasets.case import Case, at_even_steps
from data_util.datasets.loading import read_case
from data_util.errors import InputError, some, warn
from data_util.files.links import absence
from data_util.formats.label_maps import read_labels
from data_util.labels.sparse import filled_in
from data_util.volume import Volume
from styleseg.inference.series import anchor_of, label_series
from styleseg.methods import hooks_of
from styleseg.results.corrections import Corrections
from styleseg.results.outputs import LEFT_OUT, Outputs
from styleseg.results.vouched import UNVOUCHED, Correction, Seen
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected, Labelled

LOST = 0.5  # the overlap with the correction, under which the rest of a prediction is no use even as a guess
FRAMES_OF_A_WHOLE = 4


def _completed(classes: np.ndarray, known: np.ndarray, predicted: np.ndarray | None, spacing: np.ndarray) -> np.ndarray:
    """A guess at the rest: next to a correction the same, and farther off the prediction, unless that was lost."""
    nearest = filled_in(classes, known, spacing)
    if predicted is None:
        return nearest
    ours, theirs = predicted[known] > 0, classes[known] > 0
    if theirs.any() and 2 * np.sum(ours & theirs) < LOST * (ours.sum() + theirs.sum()):
        return nearest
    thin = [axis for axis in range(3) if spacing[axis] < 2 * spacing.min()]
    return np.where(ndimage.maximum_filter(known, 3, axes=thin), nearest, predicted).astype(classes.dtype)


def _teaching_frames(correction: Correction) -> Sequence[int]:
    """Of a series that is right throughout, a few at even steps teach as much as all."""
    frames = np.flatnonzero(correction.known.any(axis=(0, 1, 2))).tolist()
    return at_even_steps(frames, FRAMES_OF_A_WHOLE) if correction.known.all() else frames


class _Reader:
    """With `may_predict`, the `run` labels a scan again if nothing is kept of its first prediction."""

    def __init__(self, run: Run, corrections: Corrections, may_predict: bool) -> None:
        self.run, self.corrections, self._may_predict = run, corrections, may_predict
        self._hooks, self._table = hooks_of(run.settings.method), run.table.unmerged()

    @functools.cached_property
    def _model(self) -> tuple:
        return self._hooks.placer(self.run), self._hooks.predictor(self.run)

    def _predict(self, scan: Volume, route: str) -> np.ndarray:
        place, predictor = self._model
        return self._table.to_ids(label_series(predictor, scan, anchor_of(scan, place), route)[0])

    def _as_correction(self, learned: Corrected) -> Correction:
        ids, known = self._table.to_ids(learned.labelled.classes).astype(np.int32), learned.labelled.known
        seen = {name: Seen(*saved) for name, saved in learned.files.items()}
        return Correction(ids if known is None else np.where(known, ids, UNVOUCHED), seen)

    def _corrected(
        self, scan: Volume, correction: Correction, guess: np.ndarray | None, orientation: str | None
    ) -> Corrected:
        """Of one volume. `guess` holds its predicted ids."""
        classes, known = self._table.to_classes(np.maximum(correction.ids, 0)), correction.known
        if not known.all():
            classes = _completed(classes, known, None if guess is None else self._table.to_classes(guess), scan.spacing)
        files = {name: (seen.hash, seen.ids) for name, seen in correction.seen.items()}
        return Corrected(Labelled(scan, classes, None if known.all() else known), orientation, files)

    def __call__(self, case: Case, learned: Mapping[int | None, Corrected]) -> dict[int | None, Corrected]:
        """Both are by frame, which is None unless the scan is a series."""
        outputs, routes = self.corrections.outputs, self.run.routes
        record = outputs.record(case.name)
        orientation = record.origin.orientation if record else next(iter(learned.values()), self.run.record).orientation
        # One that was predicted again, under other axes, has only the folder's record.
        earlier = {frame: self._as_correction(one) for frame, one in learned.items() if one.orientation == orientation}
        route = record.origin.route if record and record.origin.route in routes else routes[0]
        scan = read_case(case, orientation)
        predict = functools.cache(functools.partial(self._predict, scan, route)) if self._may_predict else None
        reading = self.corrections.read(case.name, scan, orientation, predict, earlier.get(None))
        if (correction := reading.correction) is None:
            return {}
        source, original, guess = (
            some(list(reading.files)) or outputs.path(case.name),
            outputs.original(case.name),
            None,
        )
        if not correction.known.all():
            guess = read_labels(original, orientation, scan).data if original.exists() else predict and predict()
        taken: dict[int | None, Corrected] = {}
        if not scan.is_series:
            taken[None] = self._corrected(scan, correction, guess, orientation)
        for frame in _teaching_frames(correction) if scan.is_series else ():
            own = Correction(correction.ids[..., frame])
            own = Correction(own.over(earlier[frame].ids)) if frame in earlier else own
            taken[frame] = self._corrected(
                scan.frame(frame), own, None if guess is None else guess[..., frame], orientation
            )
        if not (taken := {frame: one for frame, one in taken.items() if one.labelled.classes.any()}):
            warn(f"{source} has no labelled voxel, and was passed over.")
        else:
            say(f"Learning from {source}: {correction.extent}.")
        return taken


def gather_corrections(
    place: Path, run: Run, cases: Sequence[Case], atlases: Sequence[Case], may_predict: bool
) -> dict[Case, Corrected]:
    """What the run has learned already, with the corrections in `place`: of `cases`, or of scans predicted there."""
    if not place.exists():
        raise InputError(absence(place))
    drawn = [case.labels for case in atlases if case.labels]
    by_file, scans = {case.image: case for case in cases}, {case.name: case for case in cases}
    outputs = Outputs.at(place)
    scans |= {one.name: one.case for one in map(outputs.record, outputs.names()) if one}
    corrections = Corrections(place, run.table, scans, [*drawn, *(case.image for case in scans.values()), *by_file])
    if corrections.strangers:
        raise InputError(
            f"in {place}, no scan has the name of {some([path.name for path in corrections.strangers])}. "
            "Name each correction after its scan, or move it away. "
            "If its scan is new to the run, give that scan's folder as --dataset."
        )
    read, taken, has_any = _Reader(run, corrections, may_predict), Corrected.all_of(run), False
    for name, case in scans.items():
        if not corrections.has_any(name) or outputs.mark(name) == LEFT_OUT:
            continue
        if case.image.resolve() in {atlas.image.resolve() for atlas in atlases if atlas.frame is None}:
            files = some(list(corrections.files(name))) or name
            warn(f"{files} is not used: its scan is an atlas, whose own labels stand.")
            has_any = True
            continue
        known_as = {one.frame: one for one in taken if one.image.resolve() == case.image.resolve()}
        whole = replace(case, labels=None, frame=None)
        for frame, corrected in read(whole, {frame: taken[one] for frame, one in known_as.items()}).items():
            new = replace(whole, name=by_file.get(case.image, case).name, frame=frame)
            taken[known_as.get(frame, new)], has_any = corrected, True
    if not has_any:
        raise InputError(
            f"{place} holds no corrected label map: each is as it was predicted. Correct one and save it there."
        )
    return taken


def left_out(place: Path) -> set[Path]:
    """The scans that a reviewer has marked so, in a folder of predictions."""
    outputs = Outputs.at(place)
    return {Path(one.source).resolve() for one in outputs.records() if outputs.mark(one.name) == LEFT_OUT}
