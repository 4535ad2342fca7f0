"""Read the tables in which users name their labels, or merge them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from data_util.errors import InputError
from data_util.files.text import read_json, read_text
from data_util.labels.standard import TISSUE_NAMES, TISSUES
from data_util.labels.table import Merge

_ID_COLUMNS = ("labelvalue", "index", "id", "label_id", "labelid", "label", "value", "number", "no")
_NAME_COLUMNS = ("name", "label_name", "labelname", "structure", "region", "label", "description")
# A spreadsheet's error, such as #REF!, is a broken row and no comment.
_COMMENT = re.compile(r"sep=|#(?!N/A|[A-Z/0]+[!?])")
_SNAP = re.compile(r'(\d+)(?:\s+[\d.,]+){6}\s+"(.*)"')
_FREESURFER = re.compile(r"(\d+)\s+([^\t]+?)(?:\s+\d+){4}(?:\s+#.*)?")


def _integer(cell: str) -> int | None:
    """Also 17.0 and '17, as spreadsheets write it. 1.000 is left alone: it may mean a thousand."""
    match = re.fullmatch(r"'?\+?(\d+)(?:[.,]0{1,2})?", cell.strip())
    return int(match[1]) if match else None


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that has any."""
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), start=1)]
    lines = [(number, line) for number, line in lines if line.strip(',;\t" ') and not _COMMENT.match(line)]
    numbered = [line for _, line in lines if re.search(r"\d", line)]
    delimiter = max("\t;,|", key=lambda mark: sum(mark in re.sub(r'"[^"]*"', "", line) for line in numbered))
    delimited = sum(delimiter in line for line in numbered) > len(numbered) / 2
    viewer = sum(bool(_SNAP.fullmatch(line) or _FREESURFER.fullmatch(line)) for line in numbered) > len(numbered) / 2
    for number, line in lines:
        if viewer and (match := _SNAP.fullmatch(line) or _FREESURFER.fullmatch(line)):
            cells = list(match.groups())
        elif delimited and not viewer:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(maxsplit=1)
        yield number, [cell.strip() for cell in cells]


def _table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header's words, if any, and the rows below it. A title above either is passed over."""
    rows = list(_rows(path))
    start = next(
        (at for at, (_, cells) in enumerate(rows) if len(cells) > 1 and any(_integer(c) is not None for c in cells)),
        None,
    )
    if start is None:
        raise InputError(f"{path} has no rows with a label's id. Give one label a row, as in: 17,Left hippocampus")
    if broken := [number for number, cells in rows[:start] if cells[0].startswith("#")]:
        raise InputError(f"{path}, line {broken[0]}, holds a spreadsheet's error. Mend or remove that line.")
    header = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in rows[start - 1][1]] if start else []
    return header, [row for row in rows[start:] if not start or row[1] != rows[start - 1][1]]


def _put(table: dict, id_: int, value: object, where: str) -> None:
    if table.setdefault(id_, value) != value:
        raise InputError(f"{where}: id {id_} is listed twice, as {table[id_]} and as {value}. Keep one of them.")


def _json_names(path: Path) -> dict[int, str]:
    content = read_json(path)
    labels = content.get("labels", content)
    pairs = list(labels.items()) if isinstance(labels, dict) else []
    if not pairs:
        raise InputError(f'{path} has no "labels" object. Add one, as in "labels": {{"1": "Liver"}}.')
    names: dict[int, str] = {}
    for key, value in pairs:  # The Decathlon maps ids to names, and nnU-Net v2 names to ids.
        forward = isinstance(value, str) and _integer(key) is not None
        id_, name = (_integer(key), value) if forward else (_integer(str(value)), key)
        if id_ is not None:
            _put(names, id_, name.strip(), str(path))
        elif not isinstance(value, list):  # A list is one of nnU-Net's regions, which joins several labels.
            raise InputError(f"{path}: the label {key!r} has no whole-number id. Give it one.")
    return names


def read_label_names(path: Path) -> dict[int, str]:
    """From a FreeSurfer, ITK-SNAP or Slicer table, a BIDS dseg.tsv, a CSV or a dataset.json."""
    if path.suffix.lower() == ".json":
        return _json_names(path)
    header, rows = _table(path)
    first = rows[0][1]
    numeric = [_integer(cell) is not None for cell in first]
    titled = [
        [header.index(word) for word in words if word in header[: len(first)]] for words in (_ID_COLUMNS, _NAME_COLUMNS)
    ]
    id_column = next((at for at in titled[0] if numeric[at]), numeric.index(True))
    texts = [at for at, cell in enumerate(first) if cell and not numeric[at]]
    name_column = next((at for at in [*titled[1], *texts] if at != id_column), None)
    names: dict[int, str] = {}
    for number, cells in rows:
        id_ = _integer(cells[id_column]) if id_column < len(cells) else None
        if id_ is None or name_column is None or name_column >= len(cells) or not cells[name_column]:
            raise InputError(f"{path}, line {number}: expected a whole-number id and a name. Mend or remove that line.")
        _put(names, id_, cells[name_column], f"{path}, line {number}")
    return names


def read_merge(source: str | Path) -> tuple[Merge, dict[int, str]]:
    """The word "tissues", or rows of an old id, its new id and, optionally, the new name. Other ids stay."""
    if source == "tissues":
        return TISSUES, TISSUE_NAMES
    path = Path(source)
    ids: dict[int, int] = {}
    names: dict[int, str] = {}
    header, rows = _table(path)
    titles = [word.removesuffix("_id").removeprefix("new_name") or "name" for word in header]
    columns = [titles.index(word) for word in ("old", "new", "name") if word in titles]
    for number, cells in rows:
        if {"old", "new"} <= set(titles):
            cells = [cells[at] if at < len(cells) else "" for at in columns]
        elif len(cells) == 2:
            cells = [cells[0], *cells[1].split(maxsplit=1)]
        old, new = (_integer(cell) for cell in [*cells, ""][:2])
        if old is None or new is None:
            raise InputError(f"{path}, line {number}: expected an old id and then a new id. Mend or remove that line.")
        _put(ids, old, new, f"{path}, line {number}")
        if len(cells) > 2 and cells[2]:
            _put(names, new, cells[2], f"{path}, line {number}")
    return Merge(ids), names
