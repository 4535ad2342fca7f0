"""What a reviewer does to one scan: correct it, mark it, withdraw a correction, or go back to another prediction."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from data_util.console import say
from data_util.errors import InputError, noted, some
from data_util.files.atomic import StorageError, replacing
from styleseg.study.correction import Correction, mask_of
from styleseg.study.edits import Edit, Namesakes, combined, inferred, read_edits, unread_files
from styleseg.study.model import LEFT_OUT, RIGHT, Reviewed, Slice, Version
from styleseg.study.open_scan import OpenScan

KEPT_VERSIONS = 9  # of a scan's label map, any of which a viewer may still have open


def keep_a_copy(scan: OpenScan, ids: np.ndarray) -> Path:
    """As a label map in .styleseg/saved. Copying it over the scan's label map brings its corrections back."""
    name = scan.record.name
    with replacing(path := scan.study.place_aside(name, f"{name}.nii.gz")) as temporary:
        nib.save(scan.volume.as_image(ids), temporary)
    return path


def _stored(scan: OpenScan, correction: Correction | None, earlier: Reviewed | None) -> Reviewed | None:
    if correction is None:
        return None
    prediction = scan.record.prediction
    runs = list(dict.fromkeys([*(earlier.runs if earlier else []), prediction.run]))
    return Reviewed(scan.keep(correction.ids), prediction.structures, runs, list(correction.slices))


def _commit(
    scan: OpenScan,
    correction: Correction | None,
    approved: Correction | None,
    saved: Sequence[Version] = (),
    **more: Any,
) -> None:
    """Record the reviewed labels in one step. `saved` are the user's files that they came from."""
    record = scan.record
    if correction is not None and np.array_equal(correction.over(scan.predicted), scan.predicted):
        correction = None
    if record.reviewed and record.reviewed.structures != record.prediction.structures:
        keep_a_copy(scan, np.maximum(scan.array(record.reviewed.file), 0))  # It may have structures that are gone.
    before, after = scan.correction(record.reviewed), approved or correction
    withdrawn = record.withdrawn_file
    if before is not None and (lost := before.known if after is None else before.known & ~after.known).any():
        withdrawn = scan.keep(lost | scan.array(withdrawn).astype(bool) if withdrawn else lost)
    stored = _stored(scan, correction, record.correction), _stored(scan, approved, record.approved)
    versions = [*saved, *with_current(scan)] if after else []
    scan.change(
        correction=stored[0], approved=stored[1], withdrawn_file=withdrawn, versions=versions[:KEPT_VERSIONS], **more
    )


def with_current(scan: OpenScan) -> list[Version]:
    """The scan's versions, once its current labels have been replaced."""
    record = scan.record
    if record.reviewed is None or record.shown is None:
        return record.versions
    current = Version(record.prediction.file, record.reviewed.file)
    if record.reviewed.structures != record.prediction.structures:
        current = Version(scan.keep(scan.labels))
    own = [version for version in record.versions if version.saved_as]
    return list(dict.fromkeys([*own[:1], current, *record.versions]))[:KEPT_VERSIONS]


def correct(scan: OpenScan, ids: np.ndarray, slices: Sequence[Slice] | None) -> None:
    """Make `ids` the scan's labels. `slices` are all that were reviewed, in earlier edits too; None if not stated."""
    record, predicted, shown = scan.record, scan.predicted, scan.labels
    earlier = scan.correction(record.correction) or Correction.of(ids, np.zeros(ids.shape, bool))
    changed = ids != shown
    if slices is None:
        found = inferred(replace(scan.volume, data=ids), ids, shown, None)
        slices = [*earlier.slices, *(found.slices if found else ())]
    single_voxels = earlier.known & ~mask_of(earlier.slices, ids.shape) & ~changed
    known = mask_of(slices, ids.shape) | single_voxels | ((changed | earlier.known) & (ids != predicted))
    _commit(scan, Correction.of(ids, known, slices), Correction(ids.astype(np.int32)) if record.approved else None)


def with_edits(scan: OpenScan, edits: Sequence[Edit]) -> tuple[Correction | None, Correction | None]:
    """The correction and the approved labels, once the edits are added. Nothing is changed."""
    record = scan.record
    correction, approved = scan.correction(record.correction), scan.correction(record.approved)
    for edit in edits:
        key = scan.study.key(edit.path)
        held_the_correction = key in record.edits or key in record.outputs
        if held_the_correction and np.array_equal(edit.ids, scan.predicted) and not approved:
            correction = None
    if (change := combined(edits, record.name)) is None:
        return correction, approved
    return change.added_to(correction), approved and change.added_to(approved)


def take_in_edits(scan: OpenScan, namesakes: Namesakes) -> None:
    """Record what the user has saved with another viewer.

    A file that cannot be used stays as it is, and becomes the scan's `problem`.
    """
    record, study = scan.record, scan.study
    files = unread_files(study, record, namesakes) if record.is_predicted else {}
    if not files:
        scan.change(problem="")
        return
    try:
        with noted() as warnings:
            edits = read_edits(scan, files)
            correction, approved = with_edits(scan, edits)
    except StorageError:
        raise
    except InputError as error:
        scan.change(problem=str(error))
        return
    read = record.edits | {study.key(edit.path): edit.hash for edit in edits}
    # These outputs no longer hold what they were made from.
    outputs = {
        key: replace(one, made_from="") if study.folder / key in files else one for key, one in record.outputs.items()
    }
    is_withdrawn = correction is None and record.correction is not None
    if not is_withdrawn and not any(edit.change for edit in edits):
        scan.change(edits=read, outputs=outputs, problem="")
        return
    if is_withdrawn:
        keep_a_copy(scan, scan.labels)
    saved = [Version(scan.keep(edit.ids), saved_as=study.key(edit.path)) for edit in edits]
    _commit(scan, correction, approved, saved, edits=read, outputs=outputs, problem="", warnings=[*map(str, warnings)])
    if correction and scan.record.correction:
        say(f"{some(list(files))} was edited, and is now the correction of {record.name}: {correction.extent}.")
    else:
        say(f"{some(list(files))} equals the prediction, so {record.name} has no correction.")


def set_aside_edits(scan: OpenScan, namesakes: Namesakes) -> None:
    """Move the files that have not been read to .styleseg/saved, and do not use them."""
    for path in unread_files(scan.study, scan.record, namesakes) if scan.record.outputs else ():
        scan.study.set_aside(scan.record.name, path)
    scan.change(problem="")


def withdraw(scan: OpenScan, namesakes: Namesakes) -> None:
    """Back to the plain prediction. The reviewed labels, and any files that are still unread, go to .styleseg/saved."""
    set_aside_edits(scan, namesakes)
    if scan.record.reviewed:
        name, copy = scan.record.name, keep_a_copy(scan, scan.labels)
        _commit(scan, None, None, warnings=[])
        say(f"Your review of {name} was withdrawn. To get it back, copy {copy} over {scan.study.path(name)}.")


def accept(scan: OpenScan) -> None:
    """Keep a correction that was made under earlier labels of the atlas."""
    record = scan.record
    for part, reviewed in (("correction", record.correction), ("approved", record.approved)):
        if reviewed and record.prediction.run not in reviewed.runs:
            scan.change(**{part: replace(reviewed, runs=[*reviewed.runs, record.prediction.run])})


def mark(scan: OpenScan, wanted: str) -> None:
    """RIGHT pins the current labels. An empty mark takes back the last, and restores the state before it."""
    record = scan.record
    if wanted == LEFT_OUT or (record.is_left_out and not wanted):
        scan.change(is_left_out=bool(wanted))
    elif wanted == RIGHT:
        pinned = _stored(scan, Correction(scan.labels.astype(np.int32)), record.approved)
        scan.change(approved=pinned, is_left_out=False, versions=with_current(scan))
    elif record.approved:
        own = scan.correction(record.correction)
        never_changed = np.ones(scan.predicted.shape, bool) if own is None else ~own.known
        scan.change(approved=None, withdrawn_file=scan.keep(never_changed), versions=with_current(scan))


def show(scan: OpenScan, index: int) -> None:
    """Make another of the scan's predictions the current one."""
    if index != scan.record.shown:
        scan.change(shown=index, versions=with_current(scan))
