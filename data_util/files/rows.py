"""The cells of any table that a user has saved: CSV with any separator, or a workbook."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

from data_util.errors import InputError
from data_util.files.spreadsheet import table_text

SEPARATORS = "\t;|,"  # Of two that fit equally well, the earlier wins: a comma may be a decimal sign.


def _split(text: str, separator: str) -> list[list[str]]:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    # A spreadsheet protects text with a leading apostrophe, or writes it as a formula.
    cells = ([re.sub(r"""^'(?=[-+=@\d])|^="(.*)"$""", r"\1", " ".join(cell.split())) for cell in row] for row in rows)
    return [row for row in cells if any(row)]


def _regularity(rows: list[list[str]]) -> int:
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def read_rows(path: Path) -> list[list[str]]:
    """Without blank rows and comments. Rows may differ in length."""
    text = re.sub(r'(?m)^"?(sep=.|#(?!N/A)(?: |#|$).*)$', "", table_text(path))
    try:
        rows = max((_split(text, separator) for separator in SEPARATORS), key=_regularity)
        return rows if _regularity(rows) > len(rows) / 3 else max(rows, _split(text, " "), key=_regularity)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}). Save it again as CSV.") from error
