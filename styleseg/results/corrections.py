"""Say what each scan's correction is. Train, predict, the report and eval all ask here."""

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_util.datasets.case import file_hash
from data_util.datasets.discover import find_label_maps, owner_of
from data_util.errors import InputError, noted, some, warn
from data_util.formats.label_maps import read_labels
from data_util.formats.table import split_name
from data_util.labels.changes import changed_slices, exchanged_ids, in_slices
from data_util.labels.faults import check_interpolation
from data_util.labels.matching import matched
from data_util.labels.sparse import known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import Volume, joined, split
from styleseg.results.outputs import Outputs
from styleseg.results.stamp import is_stamped
from styleseg.results.vouched import UNVOUCHED, Correction, Seen

ROUNDING = 5e-4  # of the labelled voxels, by which one model's predictions may differ between machines


@dataclass(frozen=True)
class Reading:
    """A scan's `correction`, if it has one, and the hashes of the user's `files` that it accounts for."""

    correction: Correction | None
    files: dict[Path, str]


class Corrections:
    """Those in `place`, a folder or one file, of the scans named `scans` and of those that were predicted there.

    `table` is None if the ids are not known. `inputs` are files that are no corrections, whatever their names.
    """

    def __init__(self, place: Path, table: LabelTable | None, scans: Collection[str], inputs: Collection[Path]) -> None:
        self.outputs, self._table = Outputs.at(place), table
        self._place, self._inputs = place, {path.resolve() for path in inputs}
        self._scans = {*scans, *self.outputs.names()}

    @functools.cached_property
    def _by_owner(self) -> dict[str | None, list[Path]]:
        found: dict[str | None, list[Path]] = {}
        with contextlib.suppress(InputError):  # It holds no label map.
            for case in find_label_maps(self._place, self._scans):
                # Beside our own map of its scan, its case has a longer name.
                owner = owner_of(split_name(case.image)[0], self._scans) or owner_of(case.name, self._scans)
                if case.image.resolve() not in self._inputs:
                    found.setdefault(owner, []).append(case.image)
        return found

    @property
    def strangers(self) -> list[Path]:
        """The label maps that have no scan's name."""
        return self._by_owner.get(None, [])

    def beside(self, name: str) -> list[Path]:
        """The label maps of a scan's name that we have not written."""
        return [path for path in self._by_owner.get(name, []) if path not in self.outputs.written(name)]

    def files(self, name: str, passing_over: Collection[str] = ()) -> dict[Path, str]:
        """The hash of each that may hold a correction: our outputs that were saved again, and their namesakes."""
        edited = [path for path in self.outputs.edited(name) if self._place.is_dir() or path == self._place]
        hashes = {path: file_hash(path) for path in (*edited, *self.beside(name)) if path.exists()}
        return {path: hashed for path, hashed in hashes.items() if path in edited or hashed not in passing_over}

    def has_any(self, name: str, passing_over: Collection[str] = ()) -> bool:
        """Quick, as it reads no voxel."""
        return bool(self.files(name, passing_over)) or self.outputs.vouched(name).exists()

    def is_held_by(self, name: str, path: Path) -> bool:
        """Whether one of our outputs holds a person's work, and so is no longer the prediction."""
        record, original = self.outputs.record(name), self.outputs.original(name)
        if record is None or path not in self.outputs.written(name) or not self.has_any(name):
            return False
        if not original.exists():
            return path in self.outputs.edited(name)
        with noted(quiet=True):
            predicted = read_labels(original, record.origin.orientation)
            labels = read_labels(path, record.origin.orientation, predicted)
            return not np.array_equal(
                matched(labels, self._table.names_by_id if self._table else {})[0], predicted.data
            )

    def read(
        self,
        name: str,
        scan: Volume,
        orientation: str | None,
        predict: Callable[[], np.ndarray] | None = None,
        learned: Correction | None = None,
        passing_over: Collection[str] = (),
    ) -> Reading:
        """`scan` was read under the `orientation` that it was predicted with. Nothing is written.

        `predict` gives its ids again, if the folder has no copy of them. `learned` is what a run has of this scan
        from earlier rounds. Files with the hashes `passing_over` are no corrections.
        """
        record = self.outputs.vouched(name)
        new = np.full(scan.data.shape, UNVOUCHED, np.int32)
        before = Correction.load(record, scan) if record.exists() else Correction(new.copy())
        if learned is not None:
            before = Correction(before.over(learned.ids), learned.seen | before.seen)
        files = self.files(name, passing_over)
        seen, accounted = dict(before.seen), {one.hash for one in before.seen.values()}
        versions = functools.cache(functools.partial(self._versions, name, scan, orientation))
        for path, hashed in files.items():
            key = path.relative_to(self.outputs.folder).as_posix()
            if (before.seen[key].hash == hashed if key in before.seen else hashed in accounted) or is_stamped(path):
                continue
            labels = read_labels(path, orientation, scan)
            check_interpolation(labels)
            ids, bases = self._ids(labels), [*versions(), *([before.seen[key].ids] if key in before.seen else [])]
            slack = 0.0
            if predict is not None and not versions():
                bases, slack = [*bases, predict()], ROUNDING
            has_the_rest = key in before.seen or path in self.outputs.written(name)
            known = self._vouched(labels, ids, _closest(ids, bases, before if has_the_rest else None), slack)
            if np.any(known & (new != UNVOUCHED) & (new != ids)):
                raise InputError(f"{some(list(files))} are different corrections of {name}. Move one of them away.")
            new[known], seen[key] = ids[known], Seen(hashed, ids)
        correction = Correction(Correction(new).over(before.ids), seen)
        if not correction.known.any():
            return Reading(None, files)
        if self._table and (unknown := set(np.unique(correction.ids).tolist()) - {UNVOUCHED, *self._table.ids}):
            raise InputError(
                f"{record} is a correction with the ids {some(sorted(unknown))}, which the run lacks. "
                "Give another --out."
            )
        return Reading(correction, files)

    def _versions(self, name: str, scan: Volume, orientation: str | None) -> list[np.ndarray]:
        """The label maps that we have written for a scan. A viewer may have had any of them open."""
        versions = []
        for path in self.outputs.versions(name):
            with noted(quiet=True), contextlib.suppress(InputError):  # Its scan may have changed since.
                versions.append(read_labels(path, orientation, scan).data)
        return versions

    def _ids(self, labels: Volume) -> np.ndarray:
        """A correction has the ids of a prediction. The atlas's own, from before a merge, will do too."""
        if (table := self._table) is None:
            return labels.data
        ids = matched(labels, table.names_by_id)[0]
        present = set(np.unique(ids).tolist()) - {table.ignore}
        if present <= set(table.ids):
            return table.to_ids(table.unmerged().to_classes(ids)).astype(np.int32)
        if new := set(table.merge(np.array(sorted(present))).tolist()) - set(table.ids):
            raise InputError(
                f"{labels.source} has the ids {some(sorted(new))}, which the run does not know. "
                "Use the run's own ids, or train from nothing with this scan as a further --atlas."
            )
        return table.to_ids(table.to_classes(ids)).astype(np.int32)

    def _vouched(self, labels: Volume, ids: np.ndarray, base: np.ndarray | None, slack: float) -> np.ndarray:
        """The voxels that count, in a file that was made from the label map `base`."""
        if labels.is_series:  # A frame that is blank has not been labelled.
            bases = [None] * len(labels.frames) if base is None else split(base)
            frames = zip(labels.frames, split(ids), bases, strict=True)
            return joined([self._vouched(*frame, slack) & frame[1].any() for frame in frames], labels)
        if base is not None and np.count_nonzero(ids != base) <= slack * np.count_nonzero(base):
            return np.zeros(ids.shape, bool)
        if base is not None and (moved := exchanged_ids(base, ids)):
            pairs = some([f"{new} where {old} was" for old, new in moved.items()])
            warn(
                f"{labels.source} has its ids exchanged: {pairs}. "
                "It is taken as it is, so renumber it if that is a slip."
            )
        known = known_voxels(labels.data, self._table.ignore if self._table else None, labels.source)
        if known is None and base is not None and (slices := changed_slices(base, ids)):
            known = in_slices(slices, ids.shape)
        return np.ones(ids.shape, bool) if known is None else known


def _closest(ids: np.ndarray, versions: Sequence[np.ndarray], held: Correction | None) -> np.ndarray | None:
    """The version that a file was made from. If it `held` the earlier corrections, taking one back is a change."""

    def distance(version: np.ndarray) -> tuple[int, int]:
        if held is None:
            return int(np.count_nonzero(version != ids)), 0
        elsewhere, missing = (version != ids) & ~held.known, held.over(version) != version
        return int(elsewhere.sum()), int(missing.sum())

    return min(versions, key=distance, default=None)
