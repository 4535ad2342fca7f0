"""Segment scans with a trained run. Each gets OUT/<its name>.nii.gz, on its own grid."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", nargs="*", help="files and folders (default: the run's test scans or, with none, its training scans)")
    add("--run", metavar="DIR", help="a run folder or a packed model (default: the latest run)")
    add("--out", metavar="DIR", help="default: predictions, in the run folder")
    add("--using", choices=("segmentation", "registration"), help="the U-Net (default), or the warped atlas labels")
    add(
        "--save",
        nargs="*",
        action="extend",
        metavar="WHAT",
        help="any of meshes, slicer, dicom-seg, rtstruct, probabilities, confidence, warped-atlas, warp; "
        "alone, the last four",
    )
    add(
        "--maps",
        nargs="+",
        action="extend",
        metavar="PATH",
        help="other images of these patients to measure, such as PET",
    )
    add("--bids", metavar="DIR", help="also write the label maps there, as BIDS derivatives")
    add("--shard", metavar="I/N", help="do only the Ith of N shares, counting from 1")
    add("--overwrite", action="store_true", help="replace existing outputs, even edited ones")


def run(save: list[str] | None = None, **options: Any) -> None:
    from styleseg.prediction import predict

    predict(save=["all"] if save == [] else save or [], **options)  # The option alone asks for everything.
