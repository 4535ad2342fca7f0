"""Give Dice, distances and the agreement of volumes: for runs on their test scans, or for any predictions."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", action="append", metavar="DIR", help="default: the latest run; repeat it to compare runs")
    add("--predictions", metavar="DIR", help="label maps to score, in place of a run's")
    add("--labels", metavar="DIR", help="the true label maps, under the same names")
    add("--using", choices=("segmentation", "registration"), help="score only this route")
    add("--label-names", metavar="FILE", help="a table of ids and names")
    add("--merge", metavar="FILE", help="renumber the true labels: a table of old and new ids, or the word tissues")
    add("--tolerance", type=float, metavar="MM", help="for surface Dice (default: 2)")
    add("--out", metavar="DIR", help="where the tables go")


def run(**options: Any) -> None:
    from styleseg.evaluation import evaluate

    evaluate(**options)
