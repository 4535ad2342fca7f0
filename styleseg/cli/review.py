"""List the scans in a folder of predictions, change their marks and corrections, and update every output."""

import argparse
from typing import Any

_FOR_SCANS = {
    "--right": "mark these scans' current labels as reviewed and correct",
    "--leave-out": "leave these scans out of the tables, the report and training",
    "--unmark": "undo the last --right or --leave-out for these scans",
    "--withdraw": "withdraw these scans' corrections, and go back to the uncorrected prediction",
    "--keep": "keep these scans' corrections, although the atlas's labels have changed since they were made",
    "--remove": "remove these scans from the study, such as those whose files are gone",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("predictions", help="the --out folder of predict")
    for option, job in _FOR_SCANS.items():
        add(option, nargs="+", action="extend", metavar="SCAN", help=job)
    add("--run", metavar="RUN", help="go back to the results of this run: its folder or its id")
    add("--label-names", metavar="FILE", help="rename or recolour structures: a table of ids, names and any colours")
    add("--regions", nargs="+", action="extend", metavar="FILE", help="also measure regions: a file, sides or all")
    add("--participants", metavar="FILE", help="a table with a row for each scan, whose columns join the tables")
    add(
        "--forget",
        nargs="+",
        action="extend",
        metavar="WHAT",
        help="take back a request: maps, bids, a --save output, regions, participants, comparison or names",
    )


def run(orientation: str | None = None, **options: Any) -> None:
    from styleseg.reviewing import review
    from styleseg.scoring.tables import show

    if rows := review(**options):
        show(f"The scans in {options['predictions']}", rows)
