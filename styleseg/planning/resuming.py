"""Decide whether a command means the training that a folder already holds."""

from dataclasses import asdict, replace

from data_util.errors import InputError
from styleseg.run.folder import Run
from styleseg.run.record import Record


def _changes(before: Record, now: Record) -> list[str]:
    old, new = asdict(before.settings), asdict(now.settings)
    # What nobody chose stays as the run recorded it, whatever a later release would derive.
    chosen = {"method", "preset", "batch_size", *before.given, *now.given}
    changes = [
        f"{name} was {old[name]} and is now {new[name]}" for name in new if name in chosen and new[name] != old[name]
    ]
    if list(before.fingerprints.values()) != list(now.fingerprints.values()):
        paths = before.fingerprints | now.fingerprints
        changed = [path for path in paths if before.fingerprints.get(path) != now.fingerprints.get(path)]
        changes.append(f"the data has changed, starting with {(changed or list(now.fingerprints))[0]}")
    if changes:
        return changes
    if (before.table.ids, before.table.names, before.table.merge) != (now.table.ids, now.table.names, now.table.merge):
        changes.append("its labels differed")
    if [one.id for one in before.ancestry] != [one.id for one in now.ancestry]:
        changes.append("it started from other weights")
    if before.orientation != now.orientation:
        changes.append("its orientation differed")
    return changes


def resumed(run: Run, now: Record) -> Record:
    """The run's record, under today's paths. Its files may have moved, but their contents may not have changed."""
    settings = replace(run.settings, checkpoint_seconds=now.settings.checkpoint_seconds)  # It changes no result.
    before = replace(run.record, settings=settings)
    if changes := _changes(before, now):
        raise InputError(
            f"{run.folder} holds another training: {'; '.join(changes[:3])}. Give another --out, "
            "or --overwrite to replace it."
        )
    return replace(before, split=now.split, fingerprints=now.fingerprints)
