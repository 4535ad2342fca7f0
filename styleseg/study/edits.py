"""Read the label maps that a user has saved with another viewer, and work out which voxels they reviewed."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import find_label_maps, owner_of
from data_util.errors import InputError, noted, some, warn
from data_util.formats.label_maps import read_labels
from data_util.formats.table import split_name
from data_util.geometry.slices import slice_axis_of
from data_util.labels.changes import changed_slices, exchanged_ids, in_slices, is_changed_throughout
from data_util.labels.faults import check_interpolation
from data_util.labels.matching import matched
from data_util.labels.sparse import known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import Volume, joined, split
from styleseg.study.correction import Correction
from styleseg.study.model import Scan, Slice
from styleseg.study.open_scan import OpenScan
from styleseg.study.outputs import EDITABLE
from styleseg.study.store import Study

# By the name of their scan. Those that have no scan's name are under None.
Namesakes = dict[str | None, list[Path]]


@dataclass(frozen=True)
class Edit:
    """A user's file as it was read. Its `change` is None if it changes nothing."""

    path: Path
    hash: str
    ids: np.ndarray
    change: Correction | None


def find_namesakes(study: Study, place: Path, scans: Sequence[Scan], cases: Sequence[Case]) -> Namesakes:
    """The label maps at or below `place` that nobody has read yet, but for the study's inputs and its own outputs."""
    cases = [*cases, *(source.case for scan in scans for source in scan.sources)]
    inputs = [path for case in cases for path in case.scans] + [one.path for scan in scans for one in scan.maps]
    inputs += [atlas.labels for run in study.runs().values() for atlas in run.atlases]
    outputs = {key for scan in scans for key in scan.outputs}
    read = {pair for scan in scans for pair in scan.edits.items()}  # perhaps under a name that another scan has now
    names, found = {case.name for case in cases}, []
    with contextlib.suppress(InputError), noted(quiet=True):  # It may hold no label map.
        found = [case for case in find_label_maps(place, names) if study.key(case.image) not in outputs]
    others = {Path(path).resolve() for path in inputs} if found else set()
    by_owner: Namesakes = {}
    for case in found:
        if case.image.resolve() not in others and (study.key(case.image), _hash(case.image)) not in read:
            # Beside our own map of its scan, its case has a longer name.
            owner = owner_of(split_name(case.image)[0], names) or owner_of(case.name, names)
            by_owner.setdefault(owner, []).append(case.image)
    return by_owner


def namesakes_in(study: Study, cases: Sequence[Case] = ()) -> Namesakes:
    return find_namesakes(study, study.folder, study.scans(removed_too=True), cases)


def warn_of_unused_files(study: Study, cases: Sequence[Case] = ()) -> None:
    if unused := namesakes_in(study, cases).get(None):
        warn(
            f"{some(unused)}: no scan has this name, so these labels are not used. To use a file as a correction, "
            "name it after its scan, as in p1_corrected.nii.gz for the scan p1."
        )


def _hash(path: Path) -> str:
    """Empty if another shard has just taken the file away."""
    try:
        return file_hash(path)
    except InputError:
        return ""


def unread_files(study: Study, scan: Scan, namesakes: Namesakes) -> dict[Path, str]:
    """The hash of each file that a user has saved for this scan since it was last read. No voxel is read."""
    unread = {}
    for key, output in scan.outputs.items():
        path = study.folder / key
        if output.kind in EDITABLE and path.exists() and file_hash(path) not in (output.hash, scan.edits.get(key)):
            unread[path] = file_hash(path)
    for path in (path for name in scan.names for path in namesakes.get(name, ())):
        key = study.key(path)
        if key not in scan.outputs and path.exists():
            # A file that has only been moved or renamed was read already.
            known = [scan.edits[key]] if key in scan.edits else [*scan.edits.values(), *scan.ignored]
            if file_hash(path) not in known:
                unread[path] = file_hash(path)
    return unread


def ids_in(labels: Volume, table: LabelTable) -> np.ndarray:
    """A correction has the ids of a prediction. The atlas's own, from before a merge, will do too."""
    ids = matched(table.with_present_names(labels), table.names_by_id)[0]
    present = set(np.unique(ids).tolist()) - {table.ignore}
    if present <= set(table.ids):
        return table.to_ids(table.unmerged().to_classes(ids))
    if new := set(table.merge(np.array(sorted(present))).tolist()) - set(table.ids):
        raise InputError(
            f"{labels.source} has the ids {some(sorted(new))}, which the run does not know. "
            "Use the run's own ids, or train from scratch with this scan as a further --atlas."
        )
    return table.to_ids(table.to_classes(ids))


def _reviewed(
    labels: Volume, ids: np.ndarray, base: np.ndarray | None, ignore: int | None
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The voxels that count in one volume, and the slices among them."""
    if base is not None and np.array_equal(ids, base):
        return np.zeros(ids.shape, bool), []
    if base is not None and (moved := exchanged_ids(base, ids)):
        pairs = some([f"{new} where {old} was" for old, new in moved.items()])
        warn(
            f"{labels.source} has its ids exchanged: {pairs}. It is used as it is, so renumber it if that is a mistake."
        )
    if (known := known_voxels(labels.data, ignore, labels.source)) is not None:
        return known, []
    if base is None or is_changed_throughout(base, ids):
        return np.ones(ids.shape, bool), []
    slices = changed_slices(base != ids, slice_axis_of(labels.spacing))
    return in_slices(slices, ids.shape) | (base != ids), slices


def inferred(labels: Volume, ids: np.ndarray, base: np.ndarray | None, ignore: int | None) -> Correction | None:
    """What counts of the `ids` in a file of `labels`, which was made from the label map `base` or from nothing."""
    masks: list[np.ndarray] = []
    slices: list[Slice] = []
    for frame, (own, own_ids) in enumerate(zip(labels.frames, split(ids), strict=True)):
        if labels.is_series and not own_ids.any():  # Nobody has labelled this frame.
            masks.append(np.zeros(own_ids.shape, bool))
            continue
        mask, found = _reviewed(own, own_ids, None if base is None else split(base)[frame], ignore)
        masks.append(mask)
        slices += [(frame, axis, index) for axis, index in found]
    known = joined(masks, labels)
    return Correction.of(ids, known, slices) if known.any() else None


def _base(scan: OpenScan, key: str, ids: np.ndarray) -> np.ndarray:
    """The labels that a file was made from: the most alike of all that a viewer may have had open."""
    record, correction = scan.record, scan.correction(scan.record.reviewed)
    elsewhere = True if correction is None else ~correction.known
    candidates = [(scan.labels_of(version), version.saved_as == key) for version in record.versions]
    candidates += [(scan.array(one.file), False) for one in reversed(record.predictions)]
    best, least, own_distance = scan.labels, np.count_nonzero(scan.labels != ids), np.inf
    for labels, is_own in candidates:
        differing = labels != ids
        distance = int(np.count_nonzero(differing & elsewhere))
        # Whoever saved this file before had its corrections. So a slice that lacks them now was changed back.
        if distance < own_distance and np.count_nonzero(differing) < least:
            best, least = labels, np.count_nonzero(differing)
        if is_own:
            own_distance = min(own_distance, distance)
    return best


def read_edits(scan: OpenScan, files: Mapping[Path, str]) -> list[Edit]:
    """Raises if one of the files cannot be used."""
    edits, table = [], scan.table
    for path, hashed in files.items():
        labels = read_labels(path, scan.record.prediction.orientation, scan.volume)
        check_interpolation(labels)
        ids = ids_in(labels, table)
        change = inferred(labels, ids, _base(scan, scan.study.key(path), ids), table.ignore)
        edits.append(Edit(path, hashed, ids, change))
    return edits


def combined(edits: Sequence[Edit], name: str) -> Correction | None:
    total = None
    for change in filter(None, (edit.change for edit in edits)):
        if total and np.any(change.known & total.known & (change.ids != total.ids)):
            raise InputError(
                f"{some([edit.path for edit in edits])} are different corrections of {name}. Move one of them away."
            )
        total = change.added_to(total)
    return total
