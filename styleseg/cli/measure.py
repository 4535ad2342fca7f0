"""Measure label maps from any program, with the same tables as predict writes."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", help="a label map, or a folder of label maps")
    add("--scans", metavar="DIR", help="their scans, named like the label maps, to measure intensities too")
    add("--label-names", metavar="FILE", help="a table of label ids and structure names")
    add("--regions", nargs="+", action="extend", metavar="FILE", help="also measure regions: a file, sides or all")
    add("--participants", metavar="FILE", help="a table with a row for each scan, whose columns join the tables")
    add("--out", metavar="DIR", help="the folder for the tables (default: measurements, beside the label maps)")


def run(**options: Any) -> None:
    from styleseg.comparing import measure

    measure(**options)
