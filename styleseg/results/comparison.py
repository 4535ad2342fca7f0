"""A study's scans as the members of groups, and the tables that compare those groups."""

from collections.abc import Sequence
from pathlib import Path

from data_util.errors import InputError
from styleseg.analysis.design import Member
from styleseg.analysis.groups import Answer, answered
from styleseg.results.tables import volumes_of
from styleseg.scoring.tables import save_csv
from styleseg.study.requests import COMPARISON, GROUPS
from styleseg.study.snapshot import Snapshot, State


def members_of(now: Snapshot) -> list[Member]:
    members = []
    for entry in (one for one in now.entries if one.state != State.COPY):
        if (scan := entry.scan) and entry.state == State.COUNTED:
            # A scan that was marked as right has been checked, which is all that its flag asks for.
            is_flagged = bool(scan.prediction.worst["flag"]) and not scan.mark
            members.append(
                Member(scan.name, Path(entry.image), volumes_of(scan, True), is_flagged, bool(scan.correction))
            )
        else:
            members.append(Member(entry.name, Path(entry.image), {}, is_left_out=entry.state == State.LEFT_OUT))
    return members


def answer_of(now: Snapshot) -> tuple[Answer | None, Sequence[str]]:
    """To the question that the study remembers, or why it has none at present."""
    try:
        question, joined = now.requests.question, now.join()
        return (answered(question, members_of(now), joined) if question and joined else None), ()
    except InputError as error:
        return None, error.problems


def write_comparison(folder: Path, answer: Answer | None) -> None:
    """A comparison that no longer holds must not stay."""
    for name, rows in {COMPARISON: answer and answer.rows, GROUPS: answer and answer.counts}.items():
        save_csv(folder / name, rows) if rows else (folder / name).unlink(missing_ok=True)
