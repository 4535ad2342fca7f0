"""Measure Dice, surface distances and volume agreement, for a run's test scans or for any predictions."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", action="append", metavar="DIR", help="the run to score (default: the latest); repeat to compare runs")
    add("--predictions", metavar="DIR", help="a folder of predicted label maps to score, instead of a run")
    add("--labels", metavar="DIR", help="the folder of true label maps, named like the predictions")
    add("--using", choices=("segmentation", "registration"), help="score only the U-Net, or only the warped atlas")
    add("--label-names", metavar="FILE", help="a table of label ids and structure names")
    add("--merge", metavar="FILE", help="renumber the true labels: a table of old and new ids, or the word tissues")
    add(
        "--tolerance",
        type=float,
        metavar="MM",
        help="the tolerance of surface Dice, in mm (default: two voxels, at most 2)",
    )
    add("--regions", nargs="+", action="extend", metavar="FILE", help="also score regions: a file, sides or all")
    add("--participants", metavar="FILE", help="a table with a row for each scan, for the accuracy by group")
    add("--by", metavar="COLUMN", help="its column of groups (default: that of the last comparison, or group)")
    add("--out", metavar="DIR", help="the folder for the tables")


def run(**options: Any) -> None:
    from styleseg.evaluation import evaluate

    evaluate(**options)
