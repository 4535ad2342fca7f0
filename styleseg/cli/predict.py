"""Segment scans with a trained run. Each gets OUT/<its name>.nii.gz, on its own grid."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from data_util.errors import InputError, log, suggestion


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", nargs="*", help="files and folders (default: the run's test scans or, with none, its training scans)")
    add("--run", metavar="DIR", help="default: the latest run")
    add("--out", metavar="DIR", help="default: predictions, in the run folder")
    add("--using", choices=("segmentation", "registration"), help="the U-Net (default), or the warped atlas labels")
    add(
        "--save",
        nargs="*",
        action="extend",
        metavar="WHAT",
        help="also write probabilities, confidence, warped-atlas or warp; alone, all",
    )
    add("--shard", metavar="I/N", help="do only the Ith of N shares, counting from 1")
    add("--overwrite", action="store_true", help="replace existing outputs, even edited ones")


def _shard(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {text} is not valid. Give I/N with I from 1 to N, as in 1/4.")
    return slice(int(match[1]) - 1, None, int(match[2]))


def run(
    overwrite: bool,
    scans: Sequence[str] = (),
    run: str | None = None,
    out: str | None = None,
    using: str | None = None,
    save: list[str] | None = None,
    shard: str = "1/1",
    orientation: str | None = None,
) -> None:
    from data_util.discover import EXTRAS, find_scans
    from data_util.header import check_orientation
    from data_util.patients import find_patients
    from styleseg.console import say
    from styleseg.inference.batch import Batch, default_folder, possible_extras
    from styleseg.inference.model import choose_route
    from styleseg.run import Run

    check_orientation(orientation)
    share, trained = _shard(shard), Run.open(run)
    route = choose_route(trained, using)
    extras = [word for words in save or [] for word in words.split(",")]
    for word in extras:
        if word not in (*EXTRAS, "all"):
            raise InputError(f"--save {word} is not known. {suggestion(word, EXTRAS)}")
    if save == [] or "all" in extras:
        extras = possible_extras(trained)
    paths = [Path(scan) for scan in scans]
    cases, problems = find_patients(paths, masks=False) if trained.has_lesions else ([], [])
    if not paths:
        cases, orientation = (
            trained.cases("test") or trained.cases("train"),
            orientation or trained.record["orientation"],
        )
    elif not (cases or problems):
        cases = find_scans(paths, like=trained.cases("atlases")[0].name)
    if trained.has_lesions and cases and not cases[0].flair:
        log.warning("these scans have no FLAIR, so each is taken for a T1 and gets its anatomy, but no lesion.")
    folder = Path(out) if out else default_folder(trained, route)
    batch = Batch(trained, folder, route, extras, orientation)
    batch.problems += problems
    batch(cases, overwrite, share)
    say(f"The label maps are in {folder}, with volumes.csv, qc.csv and report.html.")
