"""Read text as editors and spreadsheets save it, and write tables that keep users' text as text."""

import codecs
import csv
import io
import json
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from data_util.errors import InputError
from data_util.files.atomic import write_text


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Lines end in a bare newline."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) / 5:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not Unicode text. Save the file as UTF-8.") from error
    text = unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a\0")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, passing over a title line above it."""
    text = read_text(path)
    title, _, rest = text.lstrip().partition("\n")
    try:
        content = json.loads(text if "{" in title else rest)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON ({error.msg}, line {error.lineno}). Mend or replace it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no JSON object. Mend or replace it.")
    return content


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN is an empty cell."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "" if value != value else f"{value:.7g}"
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    write_text(path, text.getvalue())
