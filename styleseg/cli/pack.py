"""Pack a run into one file that others can predict with or fine-tune. It includes the atlas scan around the labels."""

import argparse
from typing import Any

_DESCRIBED = {
    "--description": "Hippocampus and cortex, trained in our lab",
    "--species": "C57BL/6 mouse",
    "--sequence": "T2-weighted RARE at 9.4 T",
    "--preparation": "ex vivo, in the skull",
    "--licence": "CC BY 4.0",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", metavar="DIR", help="the run to pack (default: the latest)")
    add("--out", metavar="FILE", help="the file to write (default: the run's name, ending in .styleseg)")
    add("--label-names", metavar="FILE", help="rename or recolour the structures: a table of ids, names and colours")
    for option, example in _DESCRIBED.items():
        add(option, metavar="TEXT", help=f"for the model card, such as: {example}")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(orientation: str | None = None, **options: Any) -> None:
    from styleseg.packing import pack

    pack(**options)
