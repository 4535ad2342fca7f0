"""Compare each group with the reference group, structure by structure. A subject counts once, whatever its scans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_util.console import counted
from data_util.datasets.participants import Joined
from data_util.errors import InputError, some
from styleseg.analysis.design import Member, Question, covariates_of, groups_of, normalised, subjects_of
from styleseg.analysis.differences import FEWEST, between, hedges_g, holm
from styleseg.scoring.summary import Row

SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Point:
    """A scan that enters the comparison."""

    scan: str
    group: str
    subject: str
    values: Mapping[str, float]
    covariates: np.ndarray
    is_flagged: bool


@dataclass(frozen=True)
class Answer:
    """`rows` are those of comparison.csv, and `counts` those of groups.csv. `notes` name unused scans."""

    question: Question
    groups: list[str]
    points: list[Point]
    rows: list[Row]
    counts: list[Row]
    notes: list[str]

    @property
    def changed_by_flags(self) -> list[str]:
        return list(dict.fromkeys(row["structure"] for row in self.rows if row["changes_without_flagged"]))


def _by_subject(points: Sequence[Point], group: str, structure: str) -> dict[str, np.ndarray]:
    """The mean over each subject's scans: of the structure's value, and then of the covariates."""
    own: dict[str, list[list[float]]] = {}
    for one in points:
        if one.group == group and structure in one.values:
            own.setdefault(one.subject, []).append([one.values[structure], *one.covariates])
    return {subject: np.mean(rows, axis=0) for subject, rows in own.items()}


def _is_paired(points: Sequence[Point], reference: str, group: str) -> bool:
    first, second = ({one.subject for one in points if one.group == name} for name in (reference, group))
    if (shared := sorted(first & second)) and len(shared) < max(min(len(first), len(second)) / 2, FEWEST):
        raise InputError(
            f"the subjects {some(shared)} have scans in both {reference} and {group}, but most subjects do not. The "
            "groups are then neither independent nor paired. Keep each of these subjects in one group, or give "
            "--subject the column that tells the subjects apart."
        )
    return bool(shared)


def _row(points: Sequence[Point], structure: str, reference: str, group: str, paired: bool) -> Row:
    own = [_by_subject(points, name, structure) for name in (reference, group)]
    subjects = [sorted(own[0].keys() & own[1].keys() if paired else one) for one in own]
    width = 1 + len(points[0].covariates) if points else 1
    first, second = (
        np.reshape([one[name] for name in names], (-1, width)) for one, names in zip(own, subjects, strict=True)
    )
    found = between(first[:, 0], second[:, 0], [first[:, 1:], second[:, 1:]], paired)
    row: Row = {"structure": structure, "group": group, "reference": reference}
    for prefix, values in (("", second[:, 0]), ("reference_", first[:, 0])):
        row[f"{prefix}subjects"] = len(values)
        row[f"{prefix}mean"] = float(values.mean()) if len(values) else math.nan
        row[f"{prefix}mean_sd"] = float(values.std(ddof=1)) if len(values) > 1 else math.nan
    return row | {
        "difference": found.difference,
        "difference_low": found.low,
        "difference_high": found.high,
        "difference_percent": 100 * found.difference / row["reference_mean"] if row["reference_mean"] else math.nan,
        "hedges_g": hedges_g(found.difference, first[:, 0], second[:, 0]) if math.isfinite(found.p) else math.nan,
        "p": found.p,
    }


def _compared(
    points: Sequence[Point], structures: Sequence[str], reference: str, paired: Mapping[str, bool]
) -> list[Row]:
    rows = [_row(points, name, reference, group, paired[group]) for group in paired for name in structures]
    return [row | {"p_corrected": p} for row, p in zip(rows, holm([row["p"] for row in rows]), strict=True)]


def _finding(row: Row) -> float:
    """The sign of a significant difference, or 0."""
    return math.copysign(1, row["difference"]) if row["p_corrected"] < SIGNIFICANT else 0


def _counts(group: str, members: Sequence[Member], points: Sequence[Point]) -> Row:
    used = {one.scan: one.subject for one in points if one.group == group}
    return {
        "group": group,
        "scans": len(used),
        "subjects": len(set(used.values())),
        "flagged": sum(one.is_flagged for one in members if one.name in used),
        "corrected": sum(one.is_corrected for one in members if one.name in used),
        "left_out": sum(one.is_left_out for one in members),
        "not_usable": sum(not one.is_left_out and one.name not in used for one in members),
    }


def answered(question: Question, members: Sequence[Member], joined: Joined) -> Answer:
    groups, group_of = groups_of(joined, question)
    question = replace(question, by=joined.table.column(question.by, "--by"))
    if question.by.casefold() in map(str.casefold, question.covariates):
        raise InputError(
            f"{question.by} defines the groups, so it cannot be a covariate too. Remove it from --covariates."
        )
    chosen = [one for one in members if one.volumes and one.name in group_of]
    values, unit = (
        normalised(chosen, joined, question.normalise)
        if question.normalise
        else ({one.name: dict(one.volumes) for one in chosen}, "mm3")
    )
    covariates = covariates_of(joined, question.covariates, list(values))
    subjects = subjects_of(joined, question, members)
    points = [
        Point(one.name, group_of[one.name], subjects[one.name], values[one.name], covariates[one.name], one.is_flagged)
        for one in chosen
        if one.name in covariates
    ]
    counts = [_counts(group, [one for one in members if group_of.get(one.name) == group], points) for group in groups]
    if small := next((row for row in counts if row["subjects"] < FEWEST), None):
        raise InputError(
            f"the group {small['group']} has {counted(small['subjects'], 'subject')} with a usable scan, and a "
            f"comparison needs at least {FEWEST}. Add scans, or name the other groups with --groups."
        )
    paired = {group: _is_paired(points, groups[0], group) for group in groups[1:]}
    structures = list(dict.fromkeys(name for one in points for name in one.values))
    rows = _compared(points, structures, groups[0], paired)
    if question.covariates and not any(math.isfinite(row["p"]) for row in rows):
        raise InputError(
            f"the groups cannot be compared with the covariates {some(question.covariates)}. Either they are too many "
            "for so few subjects, or they tell the groups apart by themselves. Give fewer --covariates."
        )
    unflagged = [one for one in points if not one.is_flagged]
    others = _compared(unflagged, structures, groups[0], paired) if len(unflagged) < len(points) else rows
    for row, other in zip(rows, list(map(dict, others)), strict=True):
        row |= {f"{key}_without_flagged": other[key] for key in ("difference", "p_corrected")}
        row["changes_without_flagged"] = int(_finding(row) != _finding(other))
        row["unit"] = unit
        row["paired"] = int(paired[row["group"]])
    return Answer(question, groups, points, rows, counts, _notes(question, members, joined, points, paired))


def _notes(
    question: Question, members: Sequence[Member], joined: Joined, points: Sequence[Point], paired: Mapping[str, bool]
) -> list[str]:
    used, (groups, group_of) = {one.scan for one in points}, groups_of(joined, question)
    listed = [one.name for one in members if one.volumes and one.name in joined.rows and one.name not in used]
    columns = [joined.table.column(title, "--covariates") for title in question.covariates]
    lacking = {
        name: next((column for column in columns if joined.rows[name][column] == ""), question.normalise)
        for name in listed
        if name in group_of
    }
    subjects = {group: {one.subject for one in points if one.group == group} for group in groups}
    alone = {name for group in groups[1:] if paired[group] for name in subjects[group] ^ subjects[groups[0]]}
    reasons = {
        f"they have no {question.by}": [name for name in listed if joined.rows[name][question.by] == ""],
        **{f"they have no {what}": [name for name in lacking if lacking[name] == what] for what in lacking.values()},
        "their subjects lack the other scan of a pair": [one.scan for one in points if one.subject in alone],
    }
    notes = [f"the scans {some(names, 20)} are not compared, because {why}." for why, names in reasons.items() if names]
    absent = dict.fromkeys(name for one in points for name, value in one.values.items() if not value)
    return notes + [f"{some(list(absent))}: not found in some scans, which count with a volume of 0."] * bool(absent)
