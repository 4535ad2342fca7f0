"""Read text as editors and spreadsheets save it, and write tables that keep users' text as text."""

import csv
import io
import json
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import chardet

from data_util.errors import InputError, warn
from data_util.files.atomic import write_text

UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "mac-roman")  # in which Excel saves a CSV


def read_text(path: Path) -> str:
    """Lines end in a bare newline."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    found = chardet.detect(raw, include_encodings=UNICODE + CODE_PAGES, no_match_encoding="utf-8")
    try:
        text = raw.decode(encoding := found["encoding"] or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not text. Save the file as UTF-8.") from error
    if not (encoding.lower().startswith("utf") or text.isascii()):
        warn(f'{path} was read as {encoding}. If a name looks wrong, save it as UTF-8: in Excel, as "CSV UTF-8".')
    return cleaned(text)


def cleaned(text: str) -> str:
    """Without the invisible differences between editors."""
    text = unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a\0")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, skipping a title line above it."""
    text = read_text(path)
    title, _, rest = text.lstrip().partition("\n")
    try:
        content = json.loads(text if "{" in title else rest)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON ({error.msg}, line {error.lineno}). Correct or replace the file."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not contain a JSON object. Correct or replace the file.")
    return content


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN is an empty cell."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "" if value != value else f"{value:.7g}"
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_text(path, csv_text(rows))
