"""Segment scans with a trained run. Each gets OUT/<its name>.nii.gz, on its own grid."""

import argparse
import re
from typing import Any

from data_util.errors import InputError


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
        help="any of slicer, dicom-seg, rtstruct, probabilities, confidence, warped-atlas, warp; alone, the last four",
    )
    add("--shard", metavar="I/N", help="do only the Ith of N shares, counting from 1")
    add("--overwrite", action="store_true", help="replace existing outputs, even edited ones")


def _shard(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {text} is not valid. Give I/N with I from 1 to N, as in 1/4.")
    return slice(int(match[1]) - 1, None, int(match[2]))


def run(save: list[str] | None = None, shard: str = "1/1", **options: Any) -> None:
    from styleseg.prediction import predict

    if save == []:  # The option alone asks for everything.
        save = ["all"]
    words = [word for listed in save or [] for word in listed.split(",")]
    predict(save=words, share=_shard(shard), **options)
