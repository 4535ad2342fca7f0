"""Decide whether a command means the training that a folder already holds."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_util.datasets.case import file_hash
from data_util.datasets.loading import read_labelled_case
from data_util.errors import InputError, some
from data_util.files.atomic import write_text
from styleseg.planning.structures import renamed
from styleseg.run.folder import Run
from styleseg.run.learned import digests
from styleseg.run.record import Record
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.study.runs import OLDER_LABELS, atlas_files, changes_to
from styleseg.study.training_text import about_training


def _changes(before: Record, now: Record, given: Mapping[str, Any]) -> list[str]:
    # What nobody chose stays as the run recorded it, whatever a later release would derive.
    chosen = {"method", "preset", "batch_size", *before.given} - set(now.given)
    asked = before.settings.changed(**given).changed(**{name: now.settings.by_name()[name] for name in chosen})
    old, new = before.settings.by_name(), asked.by_name()
    changes = [f"{name} was {old[name]} and is now {new[name]}" for name in old if old[name] != new[name]]
    if list(before.hashes.values()) != list(now.hashes.values()):
        paths = before.hashes | now.hashes
        changed = [path for path in paths if before.hashes.get(path) != now.hashes.get(path)]
        changes.append(f"the data has changed, starting with {(changed or list(now.hashes))[0]}")
    if changes:
        return changes
    if (before.table.ids, before.table.names, before.table.merge) != (now.table.ids, now.table.names, now.table.merge):
        changes.append("it had other structures")
    if [one.id for one in before.ancestry] != [one.id for one in now.ancestry]:
        changes.append("it started from other weights")
    if len({(one.contrasts, one.geometry.preprocessing.registers_contrasts) for one in (before, now)}) > 1:
        changes.append("it had other contrasts, or aligned them in another way")
    if before.orientation != now.orientation:
        changes.append("it had another --orientation")
    return changes


def resumed(run: Run, now: Record, given: Mapping[str, Any]) -> Record:
    """The run's record, under today's paths. Its files may have moved, but their contents may not have changed."""
    settings = run.settings.changed(checkpoint_seconds=now.settings.engine.checkpoint_seconds)  # It changes no result.
    before = replace(run.record, settings=settings)
    if changes := _changes(before, now, given):
        raise InputError(
            f"{run.folder} holds a different training: {'; '.join(changes[:3])}. Give another --out, "
            "or --overwrite to replace it."
        )
    return replace(before, split=now.split, hashes=now.hashes)


def check_unchanged(run: Run) -> None:
    """Raises unless an unfinished run can still read what it began with. Its structures may have other names."""
    scans = {path for case in run.split.everyone for path in case.scans if path.is_absolute()}
    hashes = {path: run.record.hashes[str(path)] for path in scans if str(path) in run.record.hashes}
    changed = [path for path, hashed in hashes.items() if not path.exists() or file_hash(path) != hashed]
    if changes_to(atlas_files(run), run.record.orientation) == OLDER_LABELS:
        changed = [run.split.atlases[0].labels, *changed]  # type: ignore[list-item]
    if changed:
        raise InputError(
            f"{some(changed)} was changed or deleted after the training in {run.folder} began, so that training "
            "cannot resume. Restore the file, or start the training again."
        )


def adopt_names(run: Run) -> None:
    """Give a run that has just finished the names and colours that its atlas has by now, if its voxels are the same."""
    record, (atlas, *others) = run.record, atlas_files(run)
    labels = Path(atlas.labels)
    if (
        others
        or record.table.merge.ids
        or not labels.is_absolute()
        or not labels.exists()
        or file_hash(labels) == atlas.hash
    ):
        return
    if changes_to([atlas], record.orientation) == OLDER_LABELS:
        return
    drawn = read_labelled_case(run.split.atlases[0], record.orientation)[1]
    table = renamed(record.table, drawn)
    hashes = record.hashes | {atlas.labels: file_hash(labels)}
    run.record = replace(record, table=table, hashes=hashes, atlas_digests=(digests(drawn),))
    run.finish(replace(run.outcome, id=run.record.run_id([np.array(run.outcome.id)])))
    write_text(run.folder / METHODS_TEXT, about_training(run) + "\n")
