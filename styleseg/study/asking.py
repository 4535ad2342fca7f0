"""What a user asks of a study's measurements: its participants, its regions, new names, and a comparison."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.participants import Participants, joined
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_segments
from data_util.labels.regions import TOTALS, read_regions
from data_util.labels.table import LabelTable
from styleseg.study.model import RunSummary
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study


def _run_of(study: Study) -> RunSummary:
    if (run := Snapshot.of(study).run) is None:
        raise InputError(f"{study.folder} has no predictions yet. Segment the scans first.")
    return run


def set_participants(study: Study, table: Participants, path: Path | None) -> None:
    """A table that came from a `path` is read again whenever the outputs are updated."""
    joined(table, {entry.name: Path(entry.image) for entry in Snapshot.of(study).entries})
    study.change_requests(participants=table, participants_file=os.path.abspath(path) if path else "")


def refresh_participants(study: Study) -> list[str]:
    """If the file is gone, the study's copy serves. Gives the problems."""
    requests = study.requests()
    with contextlib.suppress(FileNotFoundError):
        try:
            if requests.participants and requests.participants_file and Path(requests.participants_file).stat():
                study.change_requests(participants=Participants.read(Path(requests.participants_file)))
        except InputError as error:
            return [f"{error} Until then, its earlier content is used."]
    return []


def add_regions(study: Study, sources: Sequence[str]) -> None:
    """Each source is a file, or one of the words in TOTALS."""
    requests, names = study.requests(), _run_of(study).table.names_by_id
    regions = dict(requests.regions)
    for source in (one for one in sources if one not in TOTALS):
        regions |= read_regions(Path(source), names)
    totals = [word for word in TOTALS if word in (*requests.totals, *sources)]
    study.change_requests(regions=regions, totals=totals)


def renamed_by(table: LabelTable, path: Path) -> LabelTable:
    """With the names and colours that a file has for its ids."""
    given = [one for one in read_segments(path) if one.id]
    if not (known := [one for one in given if one.id in table.ids]):
        raise InputError(
            f"{path} has none of the ids of the structures, which are {some(table.ids[1:], 20)}. Check the file."
        )
    if len(known) < len(given) < len(table):  # A long table, such as FreeSurfer's, lists more than any run has.
        warn(f"{path}: no structure has the ids {some([one.id for one in given if one not in known])}.")
    names = table.names_by_id | {one.id: one.name for one in known if one.name}
    shades = dict(table.shades) | {one.id: one.colour for one in known if one.colour}
    by_id = LabelTable.of(set(table.ids), names, table.merge).names_by_id
    return replace(table, names=(table.names[0], *(by_id[id_] for id_ in table.ids[1:])), shades=shades)


def rename(study: Study, path: Path) -> None:
    run = _run_of(study)
    trained, new = study.runs(as_trained=True)[run.id].segments, renamed_by(run.table, path).segments
    changed = {old.name: now for old, now in zip(trained, new, strict=True) if old != now}
    others = {name: one for name, one in study.requests().renamed.items() if name not in [old.name for old in trained]}
    study.change_requests(renamed=others | changed)
