"""Compare the structures' volumes between groups of scans, such as patients and controls."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", help="the --out folder of predict, or a folder of any label maps")
    add("--participants", metavar="FILE", help="a table with a row for each scan or subject: CSV, TSV or a workbook")
    add("--by", metavar="COLUMN", help="the column that has the groups (default: the column named group)")
    add("--groups", nargs="+", metavar="GROUP", help="the reference group, and then any groups to compare with it")
    add("--covariates", nargs="+", action="extend", metavar="COLUMN", help="adjust for these columns, such as age")
    add("--normalise", metavar="NAME", help="divide the volumes by this structure, region or column, or by all")
    add("--subject", metavar="COLUMN", help="the column that says which scans are of one subject")
    add("--regions", nargs="+", action="extend", metavar="FILE", help="also compare regions: a file, sides or all")
    add("--label-names", metavar="FILE", help="a table of label ids and structure names")
    add("--out", metavar="DIR", help="for other programs' label maps: the folder for the tables")


def run(**options: Any) -> None:
    from styleseg.comparing import compare

    compare(**options)
