"""Look at a folder of predictions, and change what a reviewer decides: marks, corrections, and which run is shown."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from data_util.datasets.participants import Participants
from data_util.errors import InputError, some, suggestion, warn
from styleseg.results.tables import extent_of
from styleseg.results.update import bring_up_to_date
from styleseg.run.folder import Run
from styleseg.runtime.arguments import listed
from styleseg.study import asking, requests, scans
from styleseg.study import review as steps
from styleseg.study.edits import Namesakes, namesakes_in, warn_of_unused_files
from styleseg.study.maps import assign_maps
from styleseg.study.model import LEFT_OUT, RIGHT, Row
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.opening import open_study
from styleseg.study.snapshot import Entry, Snapshot
from styleseg.study.store import Study

Names = str | Sequence[str]


def _run_id(study: Study, run: str | Path) -> str:
    """By its id, or by its folder."""
    known = study.runs()
    if run in known:
        return str(run)
    found = [one.id for one in known.values() if Path(one.folder).resolve() == Path(run).resolve()]
    with contextlib.suppress(InputError):  # A folder may have held several runs, and then its present one is meant.
        found = [id_] if (id_ := Run.open(run).outcome.id) in known else found
    if len(found) != 1:
        choices = some([f"{one.id} ({one.folder})" for one in known.values()], 10)
        raise InputError(f"--run {run} does not name one of the runs in {study.folder}. Give an id: {choices}.")
    return found[0]


@contextlib.contextmanager
def _with_edits(study: Study, name: str, namesakes: Namesakes) -> Iterator[OpenScan]:
    """The open scan, once the user's edits of it are recorded."""
    record = study.named(name)
    if record is None or not record.is_predicted:
        raise InputError(f"{name} has no prediction in {study.folder}. Segment it first.")
    with opened(study, record.identity) as scan:
        steps.take_in_edits(scan, namesakes)
        yield scan


def _usable(scan: OpenScan) -> OpenScan:
    if scan.record.problem:
        raise InputError(scan.record.problem)
    return scan


def _row(now: Snapshot, entry: Entry) -> Row:
    row: Row = {
        "scan": entry.name,
        "state": str(entry.state),
        "review": "",
        "corrected": "",
        "run": "",
        "notes": entry.cause,
    }
    if scan := entry.scan:
        row |= {"review": scan.mark, "corrected": extent_of(scan), "run": scan.prediction.run}
        row["notes"] = entry.cause or "; ".join(now.notes(scan))
    return row


def review(
    predictions: str | Path,
    *,
    right: Names = (),
    leave_out: Names = (),
    unmark: Names = (),
    withdraw: Names = (),
    keep: Names = (),
    remove: Names = (),
    run: str | Path | None = None,
    forget: Names = (),
    label_names: str | Path | None = None,
    regions: str | Path | Sequence[str | Path] = (),
    participants: str | Path | None = None,
) -> list[Row]:
    """Make the changes, bring every output up to date, and give a row for each scan.

    The arguments are the options of `styleseg review`. Bad input raises `InputError`.
    """
    study = open_study(Path(predictions))
    if not study.exists:
        raise InputError(f"{predictions} holds no predictions of StyleSeg. Give the --out folder of predict.")
    known = [entry.name for entry in Snapshot.of(study).entries]
    for name in (name for names in (right, leave_out, unmark, withdraw, keep, remove) for name in listed(names)):
        if name not in known:
            raise InputError(f"{predictions} has no scan named {name}. {suggestion(name, known)}")
    try:
        if run is not None:
            scans.show_run(study, _run_id(study, run))
        for what in listed(forget):
            requests.forget(study, what)
        if label_names:
            asking.rename(study, Path(label_names))
        if listed(regions):
            asking.add_regions(study, listed(regions))
        if participants:
            asking.set_participants(study, Participants.read(Path(participants)), Path(participants))
        namesakes = namesakes_in(study)
        for name in listed(withdraw):
            with _with_edits(study, name, namesakes) as scan:
                steps.withdraw(scan, namesakes)
        for name in listed(keep):
            with _with_edits(study, name, namesakes) as scan:
                steps.accept(_usable(scan))
        for name in listed(right):
            with _with_edits(study, name, namesakes) as scan:
                steps.mark(_usable(scan), RIGHT)
        for names, mark in ((leave_out, LEFT_OUT), (unmark, "")):
            for name in listed(names):
                scans.mark_by_name(study, name, mark)
        for name in listed(remove):
            scans.remove(study, name)
    finally:
        scans.notice_deletions(study)
        problems = [*assign_maps(study, (), ()), *bring_up_to_date(study)]
    now = Snapshot.of(study)
    for caution in [*now.cautions(), *(now.joined.warnings if now.joined else ())]:
        warn(caution)
    warn_of_unused_files(study)
    if problems:
        raise InputError(*problems)
    return [_row(now, entry) for entry in now.entries]
