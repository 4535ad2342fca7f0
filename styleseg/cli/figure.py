"""Make a figure for a paper: slices with outlines or an overlay, the structures in 3D, or the volumes by group."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", help="the --out folder of predict, or any one label map")
    add("kind", nargs="?", help="outlines (default), overlay, 3d or groups")
    add("--scan", help="the scan's name (default: a typical one) or, for one label map, its scan's file")
    add("--truth", metavar="PATH", help="show these true labels too: a file, or a folder of label maps")
    add("--structures", nargs="+", action="extend", metavar="NAME", help="show only these structures or regions")
    add("--label-names", metavar="FILE", help="for one label map: a table of its ids, names and colours")
    add("--out", nargs="+", action="extend", metavar="FILE", help="a .png, .svg or .pdf (default: in LABELS/figures)")


def run(out: list[str] | None = None, **options: Any) -> None:
    from styleseg.illustrating import figure

    figure(out=out, **options)
