"""Pack a run into one file that others can predict with or fine-tune. It includes the atlas scan around the labels."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", metavar="DIR", help="the run to pack (default: the latest)")
    add("--out", metavar="FILE", help="the file to write (default: the run's name, ending in .styleseg)")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(orientation: str | None = None, **options: Any) -> None:
    from styleseg.packing import pack

    pack(**options)
