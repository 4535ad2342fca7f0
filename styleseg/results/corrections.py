"""Find the label maps that a user has corrected, and the voxels of each that they vouch for."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from data_util.console import counted, say
from data_util.datasets.case import Case
from data_util.datasets.discover import bare_name, find_label_maps
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.formats.table import split_name
from data_util.labels.changes import changed_slices, in_slices
from data_util.labels.faults import check_interpolation
from data_util.labels.matching import matched
from data_util.labels.sparse import filled_in, known_voxels
from data_util.volume import Volume
from styleseg.methods import hooks_of
from styleseg.results.outputs import Outputs
from styleseg.results.stamp import is_stamped
from styleseg.run.folder import Run
from styleseg.run.labelled import Labelled

ROUNDING = 5e-4  # of the labelled voxels, by which one model's predictions may differ between machines
LOST = 0.5  # the overlap with the correction, under which the rest of a prediction is no use even as a guess


@dataclass(frozen=True)
class _Candidate:
    """A file that may hold a correction of the scan `case`. `original` is our copy of what it was predicted as."""

    case: Case
    path: Path
    original: Path | None


def _candidates(folder: Path, cases: Sequence[Case]) -> Iterator[_Candidate]:
    """Our outputs that are no longer as we wrote them, and every other label map."""
    outputs = Outputs(folder if folder.is_dir() else folder.parent)
    by_file = {case.image: case for case in cases}
    predicted = {one.name: by_file.get(Path(one.source), Case(one.name, Path(one.source))) for one in outputs.records()}
    scans = {case.name: case for case in cases} | predicted
    loose = {bare_name(name): name for name in scans}

    def candidate(name: str, path: Path) -> _Candidate:
        original = outputs.original(name)
        return _Candidate(scans[name], path, original if name in predicted and original.exists() else None)

    ours = {outputs.path(name) for name in predicted}
    for name in predicted:
        yield from (candidate(name, path) for path in outputs.edited(name) if folder.is_dir() or path == folder)
    strangers, not_labels = [], ours | {case.image for case in scans.values()}
    for found in find_label_maps(folder, scans):
        stem = split_name(found.image)[0]  # Beside our own map of its scan, its case has a longer name.
        owners = [name for name in (found.name, stem) if name in scans]
        owners += [loose[name] for name in map(bare_name, (found.name, stem)) if name in loose]
        if found.image in not_labels:
            continue
        if owners:
            yield candidate(owners[0], found.image)
        else:
            strangers.append(found.image.name)
    if strangers:
        raise InputError(
            f"in {folder}, no scan has the name of {some(strangers)}. Name each correction after its scan, "
            "or move it away. If its scan is new to the run, give that scan's folder as --dataset."
        )


class _Reader:
    """With `may_predict`, the `run` labels a scan again if nothing is kept of its first prediction."""

    def __init__(self, run: Run, may_predict: bool) -> None:
        self.run, self._may_predict = run, may_predict
        self._hooks, self._table = hooks_of(run.settings.method), run.table.unmerged()

    @functools.cached_property
    def _model(self) -> tuple:
        return self._hooks.placer(self.run), self._hooks.predictor(self.run)

    def _predicted(self, candidate: _Candidate, scan: Volume) -> np.ndarray | None:
        if candidate.original is not None:
            return self._table.to_classes(read_labels(candidate.original, self.run.record.orientation, scan).data)
        if not self._may_predict:
            return None
        (place, predictor), record = self._model, Outputs(candidate.path.parent).record(candidate.case.name)
        route = record.origin.route if record and record.origin.route in self.run.routes else self.run.routes[0]
        placed = place([scan])
        return predictor.own_grid(scan, placed, predictor.infer(placed, route), route)[0]

    def _classes(self, labels: Volume) -> np.ndarray:
        """A correction has the ids of a prediction. The atlas's own, from before a merge, will do too."""
        table, ids = self.run.table, matched(labels, self.run.table.names_by_id)[0]
        present = set(np.unique(ids).tolist()) - {table.ignore}
        if present <= set(table.ids):
            return self._table.to_classes(ids)
        if new := set(table.merge(np.array(sorted(present))).tolist()) - set(table.ids):
            raise InputError(
                f"{labels.source} has the ids {some(sorted(new))}, which {self.run.folder} does not know. "
                "Use the run's own ids, or train from nothing with this scan as a further --atlas."
            )
        return table.to_classes(ids)

    def __call__(self, candidate: _Candidate) -> tuple[Labelled, str] | None:
        """The correction, and in words how much of it counts; or None if it is only a prediction."""
        orientation = self.run.record.orientation
        if is_stamped(candidate.path):
            return None
        scan = read_scan(candidate.case.image, orientation)
        labels = read_labels(candidate.path, orientation, scan)
        check_interpolation(labels)
        classes, before = self._classes(labels), self._predicted(candidate, scan)
        if before is not None:
            allowed = 0 if candidate.original else ROUNDING * np.count_nonzero(before)
            if np.count_nonzero(classes != before) <= allowed:
                return None
        known, extent = known_voxels(labels.data, self.run.table.ignore, labels.source), "the part that is labelled"
        if known is None and before is not None and (slices := changed_slices(before, classes)):
            known, extent = in_slices(slices, classes.shape), f"the {counted(len(slices), 'slice')} that you changed"
        if not classes.any() or (known is not None and not known.any()):
            warn(f"{candidate.path} has no labelled voxel, and was passed over.")
            return None
        if known is None:
            return Labelled(scan, classes), "the whole scan"
        return Labelled(scan, _completed(classes, known, before, scan.spacing), known), extent


def _completed(classes: np.ndarray, known: np.ndarray, predicted: np.ndarray | None, spacing: np.ndarray) -> np.ndarray:
    """A guess at the rest: next to a correction the same, and farther off the prediction, unless that was lost."""
    nearest = filled_in(classes, known, spacing)
    if predicted is None:
        return nearest
    ours, theirs = predicted[known] > 0, classes[known] > 0
    if 2 * np.sum(ours & theirs) < LOST * (ours.sum() + theirs.sum()):
        return nearest
    thin = [axis for axis in range(3) if spacing[axis] < 2 * spacing.min()]
    return np.where(ndimage.maximum_filter(known, 3, axes=thin), nearest, predicted).astype(classes.dtype)


def gather_corrections(folder: Path, run: Run, cases: Sequence[Case], may_predict: bool) -> dict[Case, Labelled]:
    """Of any of `cases`, or of scans that were predicted into `folder`. Says which it took."""
    read = _Reader(run, may_predict)
    taken: dict[Case, Labelled] = {}
    sources: dict[Case, Path] = {}
    for candidate in _candidates(folder, cases):
        case = Case(candidate.case.name, candidate.case.image)
        if (correction := read(candidate)) is None:
            continue
        if case in taken and not np.array_equal(taken[case].classes, correction[0].classes):
            raise InputError(
                f"{sources[case]} and {candidate.path} are different corrections of {case.name}. Move one of them away."
            )
        taken[case], sources[case] = correction[0], candidate.path
        say(f"Learning from {candidate.path}: {correction[1]}.")
    if not taken:
        raise InputError(
            f"{folder} holds no corrected label map: each is as it was predicted. Correct one and save it there."
        )
    return taken
