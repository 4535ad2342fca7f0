"""Lay rows of figures out for the terminal, CSV, Markdown and LaTeX."""

import re
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.table import Table
from rich.text import Text

from data_util.console import console
from data_util.files.text import write_csv
from styleseg.scoring.summary import Row

_TITLES = {
    "dice": "Dice", "hd": "HD (mm)", "hd95": "HD95 (mm)", "worst_dice": "worst scan", "folded_percent": "folded (%)",
    "p": "p, against the first run", "hd95_voxels": "HD95 (voxels of a 128³ grid)",
    "surface_dice": "surface Dice", "true_mm3": "true (mm³)", "bias_mm3": "bias (mm³)", "bias_percent": "bias (%)",
    "lower_limit_mm3": "lower limit", "upper_limit_mm3": "upper limit", "icc": "ICC",
}  # fmt: skip
_FORMATS = {"hd": ".2f", "hd95": ".2f", "hd95_voxels": ".2f", "p": ".2g", "bias_percent": ".1f"}
_FORMATS |= dict.fromkeys(["true_mm3", "bias_mm3", "lower_limit_mm3", "upper_limit_mm3"], ".0f")
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "–": "--", "[": "{[}", "³": r"$^3$",
}  # fmt: skip


def cells(rows: Sequence[Row]) -> list[list[str]]:
    """A header and the rows as text. A column x_sd joins the column x, and so do x_low and x_high."""
    columns = [
        key for key in dict.fromkeys(key for row in rows for key in row) if not key.endswith(("_sd", "_low", "_high"))
    ]

    def cell(row: Row, key: str) -> str:
        value = row.get(key)
        if value is None or value != value:
            return "–"
        if not isinstance(value, float):
            return re.sub(r"[\x00-\x1f]", " ", str(value))
        form, deviation = _FORMATS.get(key, ".3f"), row.get(f"{key}_sd", float("nan"))
        low, high = (row.get(f"{key}_{end}", float("nan")) for end in ("low", "high"))
        spread = f" ± {deviation:{form}}" if deviation == deviation else ""
        return f"{value:{form}}{spread}" + (f" ({low:{form}} to {high:{form}})" if low == low else "")

    return [[_TITLES.get(key, key) for key in columns], *([cell(row, key) for key in columns] for row in rows)]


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


def markdown(rows: Sequence[Row]) -> str:
    header, *body = ([re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell) for cell in row] for row in cells(rows))
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def latex(rows: Sequence[Row]) -> str:
    def escaped(cell: str) -> str:
        return "".join(_LATEX.get(letter, "\\" + letter if letter in "&%$#_{}" else letter) for letter in cell)

    table = cells(rows)
    header, *body = (" & ".join(map(escaped, row)) + " \\\\\n" for row in table)
    columns = "l" * len(table[0])
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{header}\\hline\n{''.join(body)}\\hline\n\\end{{tabular}}\n"
