"""The colours in a table of labels."""

import re
from pathlib import Path

from data_util.files.rows import read_rows
from data_util.files.spreadsheet import table_text
from data_util.labels.sheet import integer
from data_util.volume import Colour

_PART = r"\s+(\d{1,3})"
_SNAP, _FREESURFER = rf'(\d+){_PART * 3}(?:\s+[\d.,]+){{3}}\s+".*"', rf"(\d+)\s+[^\t\n]+?{_PART * 3}\s+\d+(?:\s+#.*)?"


def read_colours(path: Path, names: dict[int, str]) -> dict[int, Colour]:
    """From a viewer's table, from columns r, g and b, or from cells such as #ff8000. `names` are the table's own."""
    if path.suffix.lower() in (".json", ".xml"):
        return {}
    lines = (line.strip() for line in table_text(path).split("\n"))
    matches = [match for line in lines if (match := re.fullmatch(_SNAP, line) or re.fullmatch(_FREESURFER, line))]
    colours = {int(match[1]): tuple(map(int, match.groups()[1:])) for match in matches}
    ids, parts = {name: id_ for id_, name in names.items()}, list[int]()
    for row in [] if colours else read_rows(path):
        titles = [re.sub(r"^colou?r_?(?=.)", "", cell.lower()) for cell in row]
        parts = parts or [
            at for part in ("red", "green", "blue") for at, one in enumerate(titles) if one in (part, part[0])
        ]
        hexadecimal = [tuple(bytes.fromhex(cell[1:])) for cell in row if re.fullmatch(r"#[0-9a-fA-F]{6}", cell)]
        numbers = tuple(one for at in parts if at < len(row) and (one := integer(row[at])) is not None)
        if id_ := next((ids[cell] for cell in row if cell in ids), None):
            colours[id_] = next(iter(hexadecimal), numbers)
    return {id_: colour for id_, colour in colours.items() if len(colour) == 3 and max(colour) < 256}
