"""Pack a run into one file, which others can predict with and adapt. It holds the atlas around its labels."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", metavar="DIR", help="default: the latest run")
    add("--out", metavar="FILE", help="default: the run's name, ending in .styleseg")
    add("--overwrite", action="store_true", help="replace the file")


def run(orientation: str | None = None, **options: Any) -> None:
    from styleseg.packing import pack

    pack(**options)
