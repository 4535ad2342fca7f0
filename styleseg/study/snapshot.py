"""A study as it stands at one moment. Every table, page and command takes each scan's state from here."""

import contextlib
import functools
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from data_util.console import counted
from data_util.datasets import participants
from data_util.datasets.participants import Joined
from data_util.errors import InputError, some
from styleseg.study.model import Failure, Requests, RunSummary, Scan
from styleseg.study.runs import OLDER_NAMES, changes_to, has_older_correction
from styleseg.study.store import Study

OLDER_CORRECTION = "the correction was made under earlier labels of the atlas"
FILE_GONE = "the scan's file is gone or has changed"
EMPTY = "the corrected label map is empty"


class State(StrEnum):
    COUNTED = "counted"
    LEFT_OUT = "left out"
    WAITING = "not segmented yet"
    FAILED = "not segmented"
    UNUSABLE = "not counted"
    MISSING = "file deleted"
    COPY = "copy"


@dataclass(frozen=True)
class Entry:
    """One name in a study. `cause` says why it is not counted. `scan` is None unless it has a prediction."""

    name: str
    image: str
    state: State
    cause: str = ""
    scan: Scan | None = None


def _entry(scan: Scan, failure: Failure | None) -> Entry:
    name, image = scan.name, scan.sources[0].image
    if failure and (failure.image == image or not scan.sources[0].is_intact):  # It may be a namesake's failure.
        return _failed(failure)
    if not scan.is_predicted or not (scan.measured or scan.problem):
        return Entry(name, image, State.LEFT_OUT if scan.is_left_out else State.WAITING)
    if scan.is_left_out:
        return Entry(name, image, State.LEFT_OUT, "", scan)
    if scan.is_missing:
        return Entry(name, image, State.MISSING, f"{image} is gone.", scan)
    if scan.problem:
        return Entry(name, image, State.UNUSABLE, scan.problem, scan)
    return Entry(name, image, State.COUNTED, "", scan)


def _was_emptied(scan: Scan) -> bool:
    """That may be right, but a failed export looks the same."""
    return bool(scan.correction and scan.measured and not any(row["volume_mm3"] for row in scan.measured.rows))


def _failed(failure: Failure) -> Entry:
    return Entry(failure.name, failure.image, State.LEFT_OUT if failure.is_left_out else State.FAILED, failure.error)


@dataclass(frozen=True)
class Snapshot:
    study: Study
    requests: Requests
    runs: dict[str, RunSummary]
    entries: list[Entry]

    @classmethod
    def of(cls, study: Study) -> "Snapshot":
        requests, failures = study.requests(), {one.name: one for one in study.failures()}
        entries = {name: _failed(one) for name, one in failures.items()}
        for scan in study.scans():
            entries[scan.name] = _entry(scan, failures.get(scan.name))
            for copy in scan.sources[1:]:
                state = State.LEFT_OUT if scan.is_left_out else State.COPY
                cause = f"it has the same voxels as {scan.name}, which is counted once."
                entries.setdefault(copy.name, Entry(copy.name, copy.image, state, cause))
        for name, image in requests.expected.items():
            if name not in entries and Path(image).exists():
                entries[name] = Entry(name, image, State.WAITING)
        return cls(study, requests, study.runs(), [entries[name] for name in sorted(entries)])

    def having(self, *states: State) -> list[Entry]:
        return [entry for entry in self.entries if entry.state in states]

    @functools.cached_property
    def counted(self) -> list[Scan]:
        """The scans that the tables hold."""
        return [entry.scan for entry in self.having(State.COUNTED) if entry.scan]

    @functools.cached_property
    def run_ids(self) -> list[str]:
        """Of the runs whose predictions are counted."""
        return list(dict.fromkeys(scan.prediction.run for scan in self.counted))

    @property
    def run(self) -> RunSummary | None:
        """The one that was last chosen, unless none of its predictions is counted yet."""
        is_shown = self.requests.run in self.run_ids or not self.run_ids
        return self.runs.get(self.requests.run if is_shown else self.run_ids[0])

    @functools.cached_property
    def stale(self) -> dict[str, str]:
        """How the atlas of each counted run has changed since, by the run's id."""
        found = {id_: changes_to(self.runs[id_].atlases, self.runs[id_].orientation) for id_ in self.run_ids}
        is_answered = {id_: change == OLDER_NAMES and self.runs[id_].former for id_, change in found.items()}
        return {id_: change for id_, change in found.items() if change and not is_answered[id_]}

    def join(self) -> Joined | None:
        """The table of participants, if there is one. Raises if it no longer fits the scans."""
        scans = {entry.name: Path(entry.image) for entry in self.entries if entry.state != State.COPY}
        return participants.joined(self.requests.participants, scans) if self.requests.participants else None

    @functools.cached_property
    def joined(self) -> Joined | None:
        with contextlib.suppress(InputError):
            return self.join()
        return None

    @functools.cached_property
    def older_corrections(self) -> list[str]:
        return [scan.name for scan in self.counted if has_older_correction(scan, self.runs)]

    def notes(self, scan: Scan) -> list[str]:
        """The doubts that hold for all of a scan's numbers."""
        found = [
            self.stale.get(scan.prediction.run, ""),
            OLDER_CORRECTION if has_older_correction(scan, self.runs) else "",
            "" if scan.sources[0].is_intact else FILE_GONE,
            EMPTY if _was_emptied(scan) else "",
        ]
        return [*scan.prediction.notes, *filter(None, found)]

    def cautions(self) -> list[str]:
        """What a reader of the tables must know. No scan that is left out is named."""
        found = [f"These results are out of date: {change}." for change in dict.fromkeys(self.stale.values())]
        if waiting := self.having(State.WAITING):
            found.append(f"These results are partial: {counted(len(waiting), 'scan')} not segmented yet.")
        if len(self.run_ids) > 1:
            names = sorted({scan.prediction.run_name for scan in self.counted})
            found.append(f"These results come from several runs: {some(names)}. The tables name each scan's run.")
        if missing := [entry.name for entry in self.having(State.MISSING)]:
            found.append(f"The file of {some(missing)} is gone, so it is not counted. Put it back, or remove the scan.")
        if gone := [scan.sources[0].image for scan in self.counted if not scan.sources[0].is_intact]:
            found.append(f"The file {some(gone)} is gone or has changed. Its earlier results are still counted.")
        if empty := [scan.name for scan in self.counted if _was_emptied(scan)]:
            found.append(f"The corrected label map of {some(empty)} is empty, so its volumes are 0.")
        if copies := [entry.name for entry in self.having(State.COPY)]:
            found.append(f"{some(copies)}: a copy of another scan, with the same voxels. Each scan is counted once.")
        if self.older_corrections:
            found.append(f"{some(self.older_corrections)}: corrected under earlier labels of the atlas.")
        return found
