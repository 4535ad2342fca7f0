"""Label a scan, train, review and correct, all in the browser."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", help="the folder of scans")
    add("--run", metavar="DIR", help="a run to go on with, or the folder for a new one (default: runs/<scans>)")
    add("--out", metavar="DIR", help="the folder of predictions (default: predictions, in the run folder)")
    add("--config", metavar="FILE", help="a TOML file with settings for the first training")
    add("--contrasts", metavar="A,B", help="as for train")
    add("--register-contrasts", action="store_true", help="as for train")
    add("--port", type=int, metavar="N", help="default: the study's last, or any that is free")
    add("--no-browser", action="store_true", help="only print the address")


def run(**options: Any) -> None:
    from styleseg.workbench.server import serve

    serve(**options)
