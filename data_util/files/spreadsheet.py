"""The first sheet of a workbook, as the text that a spreadsheet would export."""

import csv
import datetime
import io
from pathlib import Path

import python_calamine

from data_util.errors import InputError
from data_util.files.text import cleaned, read_text

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.isoformat() if isinstance(value, datetime.date) else " ".join(str(value).splitlines())


def table_text(path: Path) -> str:
    """A text file's own text, or a workbook's first sheet that has any cells, with tabs between them."""
    if path.suffix.lower() not in WORKBOOKS or not path.is_file():
        return read_text(path)
    try:
        with path.open("rb") as file:
            book = python_calamine.CalamineWorkbook.from_filelike(file)
        sheets = (book.get_sheet_by_index(index).to_python() for index in range(len(book.sheet_names)))
        rows = next(filter(None, sheets), [])
    except python_calamine.CalamineError as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Save it again, or save it as CSV.") from error
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([*map(_cell, row)] for row in rows)
    return cleaned(text.getvalue())
