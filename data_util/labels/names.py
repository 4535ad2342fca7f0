"""Read the tables in which users name their labels, or merge them."""

import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

from data_util.errors import InputError, some, warn
from data_util.files.text import read_json
from data_util.labels.merge import Merge
from data_util.labels.sheet import Sheet, integer, read_sheet
from data_util.labels.standard import TISSUE_NAMES, TISSUES

_ID = re.compile(r"(label|structure|region|roi|segment|class)?_?(id|value|index|idx|number|no|code)|label")
_COUNTING = ("index", "idx", "number", "no")  # titles that may as well stand above row numbers
_NAME_COLUMNS = ("name", "label_name", "labelname", "structure", "region", "label", "description")
_COLOUR = re.compile(r"(colou?r_?)?([rgba]|red|green|blue|alpha|opacity)")
_OLD = re.compile(r"(^|_)(old|orig|source|src|from|before|input|current|fine)")
_NEW = re.compile(r"(^|_)(new|target|dest|dst|to(_|$)|after|output|merged|coarse)")
_SIDES = {
    side: re.compile(rf"((label|id|value|index|code)s?_?)*({words})(_?(hemi\w*|side|label|id|value|index|code|no)s?)*")
    for side, words in {"Right": "right|rh|r", "Left": "left|lh|l"}.items()
}
_BACKGROUND = re.compile(r"background|unknown|clear|none|bg|air|unlabell?ed", re.IGNORECASE)


def _put(table: dict, id_: int, value: object, where: str) -> None:
    if table.setdefault(id_, value) != value:
        raise InputError(f"{where}: id {id_} is listed twice, as {table[id_]} and as {value}. Keep only one entry.")


def _json_names(path: Path) -> dict[int, str]:
    content = read_json(path)
    labels = content.get("labels", content)
    pairs = list(labels.items()) if isinstance(labels, dict) else []
    if not pairs:
        raise InputError(f'{path} has no "labels" object. Add one, as in "labels": {{"1": "Liver"}}.')
    names: dict[int, str] = {}
    for key, value in pairs:  # The Decathlon maps ids to names, and nnU-Net v2 names to ids.
        forward = isinstance(value, str) and integer(key) is not None
        only = value[0] if isinstance(value, list) and len(value) == 1 else value
        id_, name = (integer(key), value) if forward else (integer(str(only)), key)
        if id_ is not None:
            _put(names, id_, name.strip(), str(path))
        elif isinstance(value, list):
            warn(
                f"{path}: the region {key!r} joins the ids {some(value)}, so it is not used as a structure. To measure "
                "it, give this file as --regions to styleseg review, compare or eval."
            )
        else:
            raise InputError(f"{path}: the label {key!r} has no whole-number id. Give the label an id, such as 1.")
    return names


def _fsl_names(path: Path) -> dict[int, str]:
    """A probabilistic atlas counts its volumes from 0, and its label map from 1. A label atlas lists its ids."""
    try:
        atlas = ElementTree.fromstring(path.read_bytes().strip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(
            f"{path} is not valid XML ({error}). Copy it again, or give a CSV of ids and names."
        ) from error
    kind = (atlas.findtext("header/type") or "").strip().casefold()
    labels = [
        (integer(one.get("index", "")), " ".join((one.text or "").split())) for one in atlas.iterfind("data/label")
    ]
    if (
        not kind.startswith(("label", "prob", "stat"))
        or not labels
        or any(id_ is None or not name for id_, name in labels)
    ):
        raise InputError(
            f"{path} is not an FSL atlas file, which needs a type, and an index and a name for each label. Give an FSL "
            "atlas file, or a CSV of ids and names."
        )
    names: dict[int, str] = {}
    for index, name in labels:
        _put(names, (index or 0) + (kind != "label"), unicodedata.normalize("NFC", name), str(path))
    return names


def _ambiguous(path: Path, what: str, titles: str) -> InputError:
    return InputError(
        f"{path} does not say which of its columns {what}. Add a first row of column titles, as in: {titles}"
    )


def _id_column(sheet: Sheet, path: Path) -> int:
    numeric = [at for at in sheet.numeric if not _COLOUR.fullmatch(sheet.titles[at])] or sheet.numeric
    own = [at for at in numeric if not sheet.is_index(at)]
    if not own:  # The index is all there is. From 0, it is the ids only if it starts with the background.
        first_name = " ".join(sheet.rows[0][1][at] for at in sheet.texts)
        if not (sheet.numbers(numeric[0])[0] == 0 and sheet.counts_rows(numeric[0])) or _BACKGROUND.search(first_name):
            return numeric[0]
        raise _ambiguous(path, "holds the ids", "id,name")
    titled = [at for at in own if _ID.fullmatch(sheet.titles[at])]
    titled = [at for at in titled if not (sheet.titles[at] in _COUNTING and sheet.counts_rows(at))] or titled
    rivals = titled or [at for at in own if at < min(sheet.texts, default=0)]
    # Without titles, four numbers are an id and its colour. Of two, the first may be a row number.
    doubtful = bool(titled) or (len(rivals) == 2 and sheet.counts_rows(rivals[0]))
    if doubtful and len({tuple(sheet.numbers(at)) for at in rivals}) > 1:
        raise _ambiguous(path, "holds the ids", "id,name")
    return (titled or own)[0]


def _side_columns(sheet: Sheet) -> dict[str, int]:
    """The columns of the ids on each side, if the table has both."""
    found = {
        side: [at for at, title in enumerate(sheet.titles) if pattern.fullmatch(title) and any(sheet.numbers(at))]
        for side, pattern in _SIDES.items()
    }
    return {side: columns[0] for side, columns in found.items()} if all(found.values()) else {}


def _names_by_side(sheet: Sheet, sides: dict[str, int], name_column: int, path: Path) -> dict[int, str]:
    """A structure on the midline has the same id on both sides. An empty cell, or NA, is no id."""
    names: dict[int, str] = {}
    for number, cells in sheet.rows:
        ids = {side: id_ for side, at in sides.items() if (id_ := integer(cells[at]))}
        for side, id_ in ids.items():
            is_paired = len(ids) == 1 or len(set(ids.values())) > 1
            _put(
                names,
                id_,
                f"{side} {cells[name_column]}" if is_paired else cells[name_column],
                f"{path}, line {number}",
            )
    return names


def read_label_names(path: Path) -> dict[int, str]:
    """From a FreeSurfer, ITK-SNAP or Slicer table, a BIDS dseg.tsv, a CSV, a dataset.json or FSL's XML."""
    if path.suffix.lower() == ".xml":
        return _fsl_names(path)
    if path.suffix.lower() == ".json":
        return _json_names(path)
    sheet = read_sheet(path)
    sides = _side_columns(sheet)
    titled = [sheet.titles.index(word) for word in _NAME_COLUMNS if word in sheet.titles]
    name_column = next((at for at in [*titled, *sheet.texts] if at in sheet.texts and at not in sides.values()), None)
    if sides and name_column is not None:
        return _names_by_side(sheet, sides, name_column, path)
    id_column, names = _id_column(sheet, path), dict[int, str]()
    for number, cells in sheet.rows:
        id_ = integer(cells[id_column])
        if id_ is None or name_column is None or not cells[name_column]:
            raise InputError(
                f"{path}, line {number}: expected a whole-number id and a name. Correct or remove that line."
            )
        _put(names, id_, cells[name_column], f"{path}, line {number}")
    return names


def _split_names(sheet: Sheet) -> Sheet:
    """In a row such as 17 1 Left hippocampus, the new id and its name have arrived as one cell."""
    if len(sheet.titles) != 2:
        return sheet
    rows = [(number, [cells[0], *cells[1].split(maxsplit=1), "", ""][:3]) for number, cells in sheet.rows]
    first, second = sheet.titles
    return Sheet([first, second, ""], rows)


def _merge_columns(sheet: Sheet, path: Path) -> tuple[int, int]:
    """The columns of the old ids and of the new ids."""
    numeric = [at for at in sheet.numeric if not sheet.is_index(at)]
    if len(numeric) > 2:
        numeric = [at for at in numeric if not (sheet.titles[at] in _COUNTING and sheet.counts_rows(at))]
    if len(numeric) < 2:
        numeric = [*sheet.numeric, *(at for at in range(2) if at not in sheet.numeric)][:2]
    old = [at for at in numeric if _OLD.search(sheet.titles[at]) and not _NEW.search(sheet.titles[at])]
    new = [at for at in numeric if _NEW.search(sheet.titles[at]) and not _OLD.search(sheet.titles[at])]
    if len(numeric) == 2:
        old = old or [at for at in numeric if at not in new][:1]
        new = new or [at for at in numeric if at not in old]
    if len(old) != 1 or len(new) != 1:
        raise _ambiguous(path, "hold the old and the new ids", "old,new,name")
    return old[0], new[0]


def read_merge(source: str | Path) -> tuple[Merge, dict[int, str]]:
    """The word "tissues", or rows of an old id, its new id and, optionally, the new name. Other ids stay."""
    if source == "tissues":
        return TISSUES, TISSUE_NAMES
    path = Path(source)
    sheet = _split_names(read_sheet(path))
    old_column, new_column = _merge_columns(sheet, path)
    texts = [at for at in sheet.texts if at not in (old_column, new_column) and not _OLD.search(sheet.titles[at])]
    titled = [at for at in texts if _NEW.search(sheet.titles[at])] + [at for at in texts if sheet.titles[at] == "name"]
    after_the_new_id = [at for at in texts if at > new_column]
    name_column = next(iter([*titled, *after_the_new_id, *texts]), None)
    ids: dict[int, int] = {}
    names: dict[int, str] = {}
    for number, cells in sheet.rows:
        old, new = integer(cells[old_column]), integer(cells[new_column])
        if old is None or new is None:
            raise InputError(
                f"{path}, line {number}: expected an old id and then a new id. Correct or remove that line."
            )
        _put(ids, old, new, f"{path}, line {number}")
        if name_column is not None and cells[name_column]:
            _put(names, new, cells[name_column], f"{path}, line {number}")
    return Merge(ids), names
