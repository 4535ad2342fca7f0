"""Decide whether a command means the training that a folder already holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from data_util.errors import InputError
from styleseg.run.folder import Run
from styleseg.run.migrations import with_given
from styleseg.run.record import Record


def _changes(before: Record, now: Record, given: Mapping[str, Any]) -> list[str]:
    # What nobody chose stays as the run recorded it, whatever a later release would derive.
    chosen = {"method", "preset", "batch_size", *before.given} - set(now.given)
    asked = with_given(before.settings, given, bool(before.ancestry))
    asked = asked.changed(**{name: now.settings.by_name()[name] for name in chosen})
    old, new = (one.by_name() | one.retired for one in (before.settings, asked))
    changed = [name for name in old | new if old.get(name) != new.get(name)]
    changes = [f"{name} was {old.get(name)} and is now {new.get(name)}" for name in changed]
    if list(before.hashes.values()) != list(now.hashes.values()):
        paths = before.hashes | now.hashes
        changed = [path for path in paths if before.hashes.get(path) != now.hashes.get(path)]
        changes.append(f"the data has changed, starting with {(changed or list(now.hashes))[0]}")
    if changes:
        return changes
    if (before.table.ids, before.table.names, before.table.merge) != (now.table.ids, now.table.names, now.table.merge):
        changes.append("its labels differed")
    if [one.id for one in before.ancestry] != [one.id for one in now.ancestry]:
        changes.append("it started from other weights")
    if len({(one.contrasts, one.geometry.handling.registers_contrasts) for one in (before, now)}) > 1:
        changes.append("it had other contrasts, or placed them otherwise")
    if before.orientation != now.orientation:
        changes.append("its orientation differed")
    return changes


def resumed(run: Run, now: Record, given: Mapping[str, Any]) -> Record:
    """The run's record, under today's paths. Its files may have moved, but their contents may not have changed."""
    settings = run.settings.changed(checkpoint_seconds=now.settings.engine.checkpoint_seconds)  # It changes no result.
    before = replace(run.record, settings=settings)
    if changes := _changes(before, now, given):
        raise InputError(
            f"{run.folder} holds another training: {'; '.join(changes[:3])}. Give another --out, "
            "or --overwrite to replace it."
        )
    return replace(before, split=now.split, hashes=now.hashes)
