"""Lay rows of figures out for the terminal, CSV, Markdown and LaTeX."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.table import Table
from rich.text import Text

from data_util.console import console
from data_util.files.text import write_csv
from data_util.quantities import rounded, volume_unit
from styleseg.scoring.summary import Row

_TITLES = {
    "dice": "Dice", "hd": "HD (mm)", "hd95": "HD95 (mm)", "worst_dice": "worst scan", "folded_percent": "folded (%)",
    "p": "p, against the first run", "hd95_voxels": "HD95 (voxels of a 128³ grid)",
    "surface_dice": "surface Dice", "true_mm3": "true (mm³)", "bias_mm3": "bias (mm³)", "bias_percent": "bias (%)",
    "lower_limit_mm3": "lower limit", "upper_limit_mm3": "upper limit", "icc": "ICC",
}  # fmt: skip
_TITLES |= {"mean_distance": "mean distance (mm)", "iou": "IoU", "p_corrected": "corrected p"}
_FORMATS = {"hd95_voxels": "z.2f", "p": ".2g", "p_corrected": ".2g", "bias_percent": "z.1f"}
_DISTANCES, _VOLUMES = ("hd", "hd95", "mean_distance"), ("true_mm3", "bias_mm3", "lower_limit_mm3", "upper_limit_mm3")
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "–": "--", "[": "{[}", "³": r"$^3$",
}  # fmt: skip


def cells(rows: Sequence[Row]) -> list[list[str]]:
    """A header and the rows as text. A column x_sd joins the column x, and so do x_low and x_high."""
    columns = [
        key for key in dict.fromkeys(key for row in rows for key in row) if not key.endswith(("_sd", "_low", "_high"))
    ]

    unit, mm3 = volume_unit((row.get("true_mm3", 0) for row in rows), largest="mm³")

    def number(value: float, row: Row, key: str) -> str:
        """Volumes and distances get the digits that suit their size."""
        if key in _VOLUMES:
            return rounded(value / mm3, row.get("true_mm3", value) / mm3)
        return rounded(value, row[key], 2) if key in _DISTANCES else format(value, _FORMATS.get(key, "z.3f"))

    def cell(row: Row, key: str) -> str:
        value = row.get(key)
        if value is None or value != value:
            return "–"
        if not isinstance(value, float):
            return re.sub(r"[\x00-\x1f]", " ", str(value))
        deviation, low, high = (row.get(f"{key}_{end}", math.nan) for end in ("sd", "low", "high"))
        spread = f" ± {number(deviation, row, key)}" if deviation == deviation else ""
        interval = f" ({number(low, row, key)} to {number(high, row, key)})" if low == low else ""
        return number(value, row, key) + spread + interval

    titles = [_TITLES.get(key, key).replace("mm³", unit) for key in columns]
    return [titles, *([cell(row, key) for key in columns] for row in rows)]


def show(title: str, rows: Sequence[Row]) -> None:
    header, *body = cells(rows)
    table = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in body:
        table.add_row(*map(Text, row))
    console().print(table)


def save_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(path, [columns, *([row.get(key) for key in columns] for row in rows)])


def as_text(words: str) -> str:
    """On one line, and with nothing that Markdown would take for markup."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(words.splitlines()))


def markdown(rows: Sequence[Row]) -> str:
    header, *body = ([*map(as_text, row)] for row in cells(rows))
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def latex(rows: Sequence[Row]) -> str:
    def escaped(cell: str) -> str:
        return "".join(_LATEX.get(letter, "\\" + letter if letter in "&%$#_{}" else letter) for letter in cell)

    table = cells(rows)
    header, *body = (" & ".join(map(escaped, row)) + " \\\\\n" for row in table)
    columns = "l" * len(table[0])
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{header}\\hline\n{''.join(body)}\\hline\n\\end{{tabular}}\n"
