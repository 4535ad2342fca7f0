"""A table of labels as a spreadsheet, a viewer, pandas or R saves it: its titles, and the cells of its rows."""

import bisect
import csv
import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.errors import InputError, warn
from data_util.files.spreadsheet import table_text

# A spreadsheet's error, such as #REF!, is a broken row and no comment. Nor is a colour, such as #0072B2.
_COMMENT = re.compile(r"sep=|#(?!N/A|[A-Z/0]+[!?]|[0-9a-fA-F]{6}[,;\t])")
_COLOUR = re.compile(r"#[0-9a-fA-F]{6}")
_SNAP = re.compile(r'(\d+)(?:\s+[\d.,]+){6}\s+"(.*)"')
_FREESURFER = re.compile(r"(\d+)\s+([^\t]+?)(?:\s+\d+){4}(?:\s+#.*)?")
_MRICRON = re.compile(r"(\d+) +([^\W\d]\S*) +\d+")  # as in 1 Precentral_L 2001
FEWEST_WITH_CODES = 10  # rows


def integer(cell: str) -> int | None:
    """Also 17.0 and '17, as spreadsheets write it. 1.000 is left alone: it may mean a thousand."""
    match = re.fullmatch(r"'?\+?(\d+)(?:[.,]0{1,2})?", cell.strip())
    return int(match[1]) if match else None


def _has_codes(lines: Sequence[str]) -> bool:
    """Whether each name is followed by a code. In "1 Segment 2", the number is what tells the names apart."""
    names = [match[2] for match in map(_MRICRON.fullmatch, lines) if match]
    codes_are_long = all(re.search(r"\d{4}$", line) for line in lines if _MRICRON.fullmatch(line))
    is_regular = len(set(names)) == len(names) >= max(len(lines) - 1, 1)  # A title line may have a number too.
    return is_regular and (codes_are_long or len(names) >= FEWEST_WITH_CODES)


def _numbered(text: str, lines: Sequence[tuple[int, str]]) -> list[str]:
    """The lines that show the table's form: those with a digit, in the first block of several between blank lines."""
    blank = [number for number, line in enumerate(text.split("\n"), start=1) if not line.strip(',;\t" ')]
    numbered = [(bisect.bisect(blank, number), line.strip()) for number, line in lines if re.search(r"\d", line)]
    blocks = [[line for _, line in block] for _, block in itertools.groupby(numbered, operator.itemgetter(0))]
    return next((block for block in blocks if len(block) > 1), [line for _, line in numbered])


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that has any."""
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [(number, line) for number, line in lines if line.strip(',;\t" ') and not _COMMENT.match(line.strip())]
    numbered = _numbered(text, lines)
    delimiter = max("\t;,|", key=lambda mark: sum(mark in re.sub(r'"[^"]*"', "", line) for line in numbered))
    delimited = sum(delimiter in line for line in numbered) > len(numbered) / 2
    # Notes with numbers in them may outnumber a short table's rows, but they do not start with an id.
    after_ids = [match[1] for line in numbered if (match := re.match(r'"?\d+"? *(\D)', line))]
    delimited = delimited or (len(after_ids) > 1 and set(after_ids) == {delimiter})
    viewer = sum(bool(_SNAP.fullmatch(line) or _FREESURFER.fullmatch(line)) for line in numbered) > len(numbered) / 2
    has_codes = _has_codes(numbered)
    for number, line in lines:
        line = line if delimited and delimiter == "\t" and not viewer else line.strip()  # A first cell may be empty.
        if viewer and (match := _SNAP.fullmatch(line) or _FREESURFER.fullmatch(line)):
            cells = list(match.groups())
        elif delimited and not viewer:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        elif has_codes and (match := _MRICRON.fullmatch(line)):
            cells = list(match.groups())
        elif line.startswith('"') or re.fullmatch(r"\d+(\s+\d+){2,}", line):
            cells = next(csv.reader([line], delimiter=" ", skipinitialspace=True))
        else:
            cells = line.split(maxsplit=1)
        yield number, [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Sheet:
    """`titles` has a lower-case word, or none, for each column. `rows` have their line numbers, and all columns."""

    titles: list[str]
    rows: list[tuple[int, list[str]]]

    def column(self, at: int) -> list[str]:
        return [cells[at] for _, cells in self.rows]

    def numbers(self, at: int) -> list[int | None]:
        return [integer(cell) for cell in self.column(at)]

    @property
    def numeric(self) -> list[int]:
        """The columns that hold whole numbers, going by the first row."""
        return [at for at, cell in enumerate(self.rows[0][1]) if integer(cell) is not None]

    @property
    def texts(self) -> list[int]:
        filled = (at for at in range(len(self.titles)) if at not in self.numeric and any(self.column(at)))
        return [at for at in filled if not _COLOUR.fullmatch(self.rows[0][1][at])]

    def counts_rows(self, at: int) -> bool:
        return self.numbers(at) in (list(range(len(self.rows))), list(range(1, len(self.rows) + 1)))

    def is_index(self, at: int) -> bool:
        """Whether pandas or R put this column there. It has no title of its own, though the others have."""
        untitled = re.fullmatch(r"|unnamed_\d+(_\d+)?|level_\d|x(_\d+)?", self.titles[at])
        return any(self.titles) and bool(untitled) and at <= 1 and at in self.numeric


def _is_data(cells: list[str]) -> bool:
    """pandas numbers the columns that have no titles, after an empty cell."""
    return len(cells) > 1 and any(integer(cell) is not None for cell in cells) and cells[:2] != ["", "0"]


def _without_notes(rows: list[tuple[int, list[str]]], path: Path) -> list[tuple[int, list[str]]]:
    """Notes start below the last row: after a blank line, or with a line of one cell. A broken row is no note."""
    numeric = [at for at, cell in enumerate(rows[0][1]) if integer(cell) is not None]

    def is_a_row(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and any(integer(cell) is not None for cell in cells[numeric[0] :][:1])

    end = 1 + max(at for at, (_, cells) in enumerate(rows) if at == 0 or is_a_row(cells))
    if end == len(rows) or rows[end][1][0].startswith("#") or integer(rows[end][1][0]) is not None:
        return rows
    if rows[end][0] == rows[end - 1][0] + 1 and sum(map(bool, rows[end][1])) > 1:
        return rows
    warn(f"{path}: the lines from line {rows[end][0]} on are not part of the table, and were skipped.")
    return rows[:end]


def read_sheet(path: Path) -> Sheet:
    """A title line above the table is skipped, and so are notes below it."""
    lines = list(_lines(text := table_text(path)))
    start = next((at for at, (_, cells) in enumerate(lines) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} has no rows with a label id. Write one label per row, as in: 17,Left hippocampus")
    if broken := [number for number, cells in lines[:start] if cells[0].startswith("#")]:
        raise InputError(
            f"{path}, line {broken[0]}, has a spreadsheet error such as #REF!. Correct or remove that line."
        )
    header = lines[start - 1][1] if start else []
    rows = _without_notes([row for row in lines[start:] if row[1] != header], path)
    width = max(len(cells) for _, cells in rows)
    titles = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in header]
    if sum(map(bool, titles)) < 2 and titles[:1] != [""]:  # a caption, or one word above the names
        titles = []
    unnumbered = len({len(cells) for _, cells in rows}) == 1 and len(titles) == width - 1 > 1
    sheet = Sheet([*titles, *[""] * width][:width], [(n, [*cells, *[""] * width][:width]) for n, cells in rows])
    if unnumbered and sheet.counts_rows(0) and '"' in text:  # R gives its row numbers no cell above.
        return Sheet(["", *titles], sheet.rows)
    return sheet
