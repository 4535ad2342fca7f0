"""Label a scan, train, review and correct, all in the browser."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", help="the folder of scans")
    add("--run", metavar="DIR", help="a run to continue, or the folder for a new one (default: runs/<scans>)")
    add("--out", metavar="DIR", help="the folder of predictions (default: predictions, in the run folder)")
    add("--config", metavar="FILE", help="a TOML file with settings for the first training")
    add("--contrasts", metavar="A,B", help="the contrasts to use, by the endings of their file names, such as t2,adc")
    add("--register-contrasts", action="store_true", help="register the other contrasts to the first")
    add("--port", type=int, metavar="N", help="the port (default: the one last used for this study, or any free port)")
    add("--no-browser", action="store_true", help="print the page's address without opening a browser")


def run(**options: Any) -> None:
    from styleseg.workbench.server import serve

    serve(**options)
