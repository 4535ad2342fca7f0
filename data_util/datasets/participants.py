"""The user's table of participants: a row for each scan or subject, with columns such as group and age."""

import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.datasets.discover import bare_name
from data_util.datasets.subjects import subject_and_session
from data_util.errors import InputError, some, suggestion
from data_util.files.rows import read_rows
from data_util.formats.table import split_name

Cell = str | int | float  # An empty text is a missing value.
_MISSING = ("n/a", "na", "#n/a", "nan", "null", "-", "–", ".", "?")
_ENDING = r"([\W_]*(id|no|nr|number|name|code))?"
_OF_A_SUBJECT = re.compile(
    rf"(participant|subject|subj|sub|patient|animal|mouse|rat|person|individual|donor){_ENDING}|p?id"
)
_OF_A_SCAN = re.compile(rf"(scan|image|file|case|sample|specimen){_ENDING}|name|path")
_OF_A_SESSION = re.compile(rf"(session|ses){_ENDING}")
_NUMBER = re.compile(r"[-+]?(?!0\d)(\d+([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?")  # 007 is a name.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")


def _values(cells: Sequence[str], where: str) -> list[Cell]:
    """A column's numbers if it holds nothing else, or its texts."""
    cells = ["" if cell.casefold() in _MISSING else cell for cell in cells]
    plain = [re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", cell.replace("−", "-")) for cell in cells]
    if not all(_NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell) for cell in plain if cell):
        return list(cells)
    with_commas = [cell for cell in plain if "," in cell]
    in_thousands = bool(with_commas) and all(map(_THOUSANDS.fullmatch, with_commas))
    if in_thousands and all(map(_NUMBER.fullmatch, with_commas)):
        raise InputError(
            f"{where}: the comma in {with_commas[0]} may be a decimal sign or may separate thousands. Write the "
            "column's numbers with a decimal point, and with no commas."
        )
    numbers = [float(cell.replace(",", "" if in_thousands else ".")) if cell else "" for cell in plain]
    return [int(one) if isinstance(one, float) and one.is_integer() else one for one in numbers]


@dataclass(frozen=True)
class Participants:
    """`source` is what messages call the table. Each row has a cell for each of the `columns`."""

    source: str
    columns: list[str]
    rows: list[list[Cell]]

    @classmethod
    def read(cls, path: Path) -> "Participants":
        """The titles are in the first full row. A caption above it, and notes below the table, are skipped."""
        rows = [row for row in read_rows(path) if sum(map(bool, row)) > 1]
        if len(rows) < 2:
            raise InputError(f"{path} has no table of participants. Write a row of titles, as in: scan,group,age")
        filled = [sum(map(bool, row)) for row in rows]
        usual = statistics.median_high(filled)
        start = next(
            at for at, row in enumerate(rows) if filled[at] + (len(row) < len(rows[-1]) or not row[0]) >= usual
        )
        if (
            start + 1 < len(rows)
            and filled[start] < usual
            and len(rows[start]) < len(rows[start + 1])
            and not _counts(rows[start + 1 :])
        ):
            start += 1  # A caption with a comma in it. R's row numbers have no title either, but they count the rows.
        header, body = rows[start], [row for row in rows[start + 1 :] if row != rows[start]]
        header = ["", *header] if body and all(len(row) == len(header) + 1 and row[-1] for row in body) else header
        if long := next((row for row in body if any(row[len(header) :])), None):
            raise InputError(
                f"{path}: the row that starts with {long[0]} has more cells than the table has titles. Put quotes "
                "around any cell that contains the separator, or save the table as a workbook."
            )
        body = [[*row, *[""] * len(header)][: len(header)] for row in body]
        columns = {at: title for at, title in enumerate(header) if title and not title.startswith("Unnamed: ")}
        columns = (
            {0: "id"} if 0 not in columns and any(row[0] for row in body) and not _counts(body) else {}
        ) | columns
        if len({title.casefold() for title in columns.values()}) < len(columns):
            raise InputError(f"{path} has two columns with the same title. Rename one of them.")
        values = [_values([row[at] for row in body], f"{path}, column {title}") for at, title in columns.items()]
        return cls(str(path), list(columns.values()), [list(row) for row in zip(*values, strict=True)])

    def column(self, title: str, option: str) -> str:
        """The column that the user means by the `title` that they gave to an `option`."""
        if found := [one for one in self.columns if one.casefold() == title.strip().casefold()]:
            return found[0]
        raise InputError(f"{option} {title} is not a column of {self.source}. {suggestion(title, self.columns)}")


def _counts(rows: Sequence[Sequence[str]]) -> bool:
    return all(row[0].isdecimal() for row in rows)


def _key(text: Cell) -> str:
    """The same for sub-007, 007 and 7, as a spreadsheet drops the zeros."""
    return re.sub(r"^(sub-|ses-)?(0+(?=\d+$))?", "", str(text).casefold())


def _keys_of(name: str, image: Path) -> list[set[str]]:
    """What a cell may hold to name this scan, the most exact first: its name, its subject, or the start of its name."""
    starts = [name[: match.start()] for match in re.finditer(r"[-_. ]", name)]
    kinds = [
        [name, split_name(image)[0]],
        [bare_name(name)],
        [subject_and_session(image)[0]],
        *([one] for one in starts[::-1]),
    ]
    return [{_key(one) for one in kind if one} for kind in kinds]


@dataclass(frozen=True)
class Joined:
    """Each scan's row, by the scan's name. `key` is the column that names the scans. No scan has an `unused` row."""

    table: Participants
    key: str
    rows: dict[str, dict[str, Cell]]
    unused: list[str]
    unlisted: list[str]

    @property
    def warnings(self) -> list[str]:
        faults = {"has no row for the scans": self.unlisted, "has rows that match no scan:": self.unused}
        return [f"{self.table.source} {fault} {some(names, 20)}." for fault, names in faults.items() if names]

    @property
    def subject_column(self) -> str:
        """A column whose title says that it names subjects, or else the key."""
        titled = [one for one in self.table.columns if _OF_A_SUBJECT.fullmatch(one.casefold())]
        return min(titled, key=lambda one: len({row[one] for row in self.rows.values()}), default=self.key)


def _matches(table: Participants, column: int, scans: Mapping[str, tuple[list[set[str]], str]]) -> dict[str, list[int]]:
    """The rows that each scan may have, going by one column. `scans` have their keys and their session."""
    by_key: dict[str, list[int]] = {}
    for at, row in enumerate(table.rows):
        by_key.setdefault(_key(split_name(Path(str(row[column]).replace("\\", "/")))[0]), []).append(at)
    session = next((at for at, one in enumerate(table.columns) if _OF_A_SESSION.fullmatch(one.casefold())), None)
    found = {}
    for name, (kinds, own) in scans.items():
        each = (sorted({at for key in keys for at in by_key.get(key, ())}) for keys in kinds)
        rows = next(filter(None, each), [])
        found[name] = (
            [at for at in rows if _key(table.rows[at][session]) == _key(own)] if session is not None and own else rows
        )
    return {name: rows for name, rows in found.items() if rows}


def joined(table: Participants, scans: Mapping[str, Path]) -> Joined:
    """The key is the column that tells the most scans apart. One with a title such as scan or subject comes first."""
    known = {name: (_keys_of(name, image), subject_and_session(image)[1]) for name, image in scans.items()}
    matches = [_matches(table, at, known) for at in range(len(table.columns))]

    def merit(at: int) -> tuple[bool, int, int]:
        is_titled = any(kind.fullmatch(table.columns[at].casefold()) for kind in (_OF_A_SCAN, _OF_A_SUBJECT))
        single = [rows[0] for rows in matches[at].values() if len(rows) == 1]
        return is_titled and bool(matches[at]), len(set(single)), len(matches[at])

    key = max(range(len(matches)), key=merit)
    if not matches[key]:
        raise InputError(
            f"no column of {table.source} names the scans. Add a column with the title scan, and names such as "
            f"{some(list(scans), 3)}."
        )
    if any(merit(at) == merit(key) and matches[at] != matches[key] for at in range(len(matches))):
        raise InputError(
            f"several columns of {table.source} could name the scans. Give only the right one the title scan."
        )
    for name, rows in matches[key].items():
        if any(table.rows[at] != table.rows[rows[0]] for at in rows):
            raise InputError(
                f"{table.source} has {len(rows)} different rows for the scan {name}. Keep one row, or add a column "
                "with the title scan that has each scan's own name."
            )
    used = {at for rows in matches[key].values() for at in rows}
    return Joined(
        table=table,
        key=table.columns[key],
        rows={name: dict(zip(table.columns, table.rows[rows[0]], strict=True)) for name, rows in matches[key].items()},
        unused=[str(row[key]) or "a row with no name" for at, row in enumerate(table.rows) if at not in used],
        unlisted=[name for name in scans if name not in matches[key]],
    )
