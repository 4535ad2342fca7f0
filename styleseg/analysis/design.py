"""From a question and a table of participants to the subjects of each group."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from data_util.datasets.participants import Cell, Joined
from data_util.datasets.subjects import subject_and_session
from data_util.errors import InputError, some, suggestion

MOST_GROUPS = 12
_REFERENCE = re.compile(
    r"controls?|ctr?l|normal|nor|healthy|hc|cn|wild.?type|wt|sham|vehicle|placebo|baseline|pre|before"
)


@dataclass(frozen=True)
class Question:
    """The options of `styleseg compare`. The first of the `groups` is the reference."""

    by: str
    groups: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    normalise: str = ""
    subject: str = ""


@dataclass(frozen=True)
class Member:
    """One scan. `volumes` are in mm³ by the name of each structure and region, and are empty unless it is counted."""

    name: str
    image: Path
    volumes: Mapping[str, float]
    is_flagged: bool = False
    is_corrected: bool = False
    is_left_out: bool = False


def groups_of(joined: Joined, question: Question) -> tuple[list[str], dict[str, str]]:
    """The groups, with the reference first, and each scan's group. Control and control are one group."""
    column, spellings = joined.table.column(question.by, "--by"), dict[str, str]()
    own = {name: str(row[column]) for name, row in joined.rows.items() if row[column] != ""}
    for spelling in sorted(own.values()):
        spellings.setdefault(spelling.casefold(), spelling)
    for wanted in question.groups:
        if wanted.casefold() not in spellings:
            raise InputError(f"no scan has {wanted} in the column {column}. {suggestion(wanted, spellings.values())}")
    named = list(dict.fromkeys(spellings[wanted.casefold()] for wanted in question.groups))
    others = sorted(
        set(spellings.values()) - set(named), key=lambda one: (not _REFERENCE.fullmatch(one.casefold()), one)
    )
    groups = named if len(named) > 1 else [*named, *others]
    if not 2 <= len(groups) <= MOST_GROUPS:
        raise InputError(
            f"the column {column} of {joined.table.source} has {len(groups)} different values for these scans "
            f"({some(groups)}). Give --by a column with 2 to {MOST_GROUPS} groups."
        )
    by_scan = {name: spellings[spelling.casefold()] for name, spelling in own.items()}
    return groups, {name: group for name, group in by_scan.items() if group in groups}


def subjects_of(joined: Joined, question: Question, members: Sequence[Member]) -> dict[str, str]:
    """By the column of subjects. If the table names only scans, by a BIDS or OASIS name."""
    column = joined.table.column(question.subject, "--subject") if question.subject else joined.subject_column
    subjects = {}
    for one in (one for one in members if one.name in joined.rows):
        in_its_name = subject_and_session(one.image)[0] if column == joined.key and not question.subject else ""
        subjects[one.name] = in_its_name or str(joined.rows[one.name][column]).casefold() or one.name
    return subjects


def _as_numbers(cells: Mapping[str, Cell], title: str, source: str) -> dict[str, list[float]]:
    """A number as it is, and a category as a 0 or 1 for each category but the first."""
    texts = [str(cell) for cell in cells.values()]
    if not any(isinstance(cell, str) for cell in cells.values()):
        return {name: [float(cell)] for name, cell in cells.items()}
    words = [text for text in texts if not re.fullmatch(r"[-+]?[\d.,]+", text)]
    if words and len(words) <= len(texts) / 2:
        raise InputError(
            f"the column {title} of {source} has {words[0]} among its numbers. Write a number, or leave the cell empty."
        )
    categories = sorted({text.casefold() for text in texts})[1:]
    return {name: [float(str(cell).casefold() == one) for one in categories] for name, cell in cells.items()}


def covariates_of(joined: Joined, titles: Sequence[str], scans: Sequence[str]) -> dict[str, np.ndarray]:
    """For each of the `scans` that has every covariate."""
    columns = [joined.table.column(title, "--covariates") for title in titles]
    complete = [name for name in scans if all(joined.rows[name][column] != "" for column in columns)]
    numbers = [
        _as_numbers({name: joined.rows[name][column] for name in complete}, column, joined.table.source)
        for column in columns
    ]
    return {name: np.array([value for one in numbers for value in one[name]]) for name in complete}


def normalised(members: Sequence[Member], joined: Joined, by: str) -> tuple[dict[str, dict[str, float]], str]:
    """Each scan's volumes as percentages of a structure or a region, or divided by a column; and their unit.

    A scan that lacks the divisor is left out.
    """
    structures = list(dict.fromkeys(name for one in members for name in one.volumes))
    structure = next((name for name in structures if name.casefold() == by.casefold()), None)
    column = next((title for title in joined.table.columns if title.casefold() == by.casefold()), None)
    if not (structure or column):
        choices = suggestion(by, [*structures, *joined.table.columns])
        raise InputError(
            f"--normalise {by} is not a structure, a region or a column of {joined.table.source}. {choices}"
        )
    values, factor = {}, 100 if structure else 1
    for one in members:
        whole = one.volumes.get(structure, 0) if structure else joined.rows[one.name][column or ""]
        if not isinstance(whole, str) and whole > 0:
            values[one.name] = {name: factor * mm3 / whole for name, mm3 in one.volumes.items() if name != structure}
    return values, f"% of {structure}" if structure else f"mm3 per {column}"
