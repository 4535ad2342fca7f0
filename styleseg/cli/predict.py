"""Segment scans with a trained run. Each label map is saved as OUT/<scan name>.nii.gz, on the scan's own grid."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", nargs="*", help="files and folders (default: the run's test scans or, with none, its training scans)")
    add("--run", metavar="DIR", help="a run folder or a packed model (default: the latest run)")
    add("--out", metavar="DIR", help="the output folder (default: predictions, in the run folder)")
    add("--using", choices=("segmentation", "registration"), help="the U-Net (default), or the warped atlas labels")
    add(
        "--save",
        nargs="*",
        action="extend",
        metavar="WHAT",
        help="extra outputs: any of meshes, slicer, dicom-seg, rtstruct, tiff, probabilities, confidence, "
        "warped-atlas, warp; --save with no value saves the last four",
    )
    add(
        "--maps",
        nargs="+",
        action="extend",
        metavar="PATH",
        help="other images of the same patients, such as PET, to measure within each structure",
    )
    add("--bids", metavar="DIR", help="also write the label maps to DIR, as BIDS derivatives")
    add("--shard", metavar="I/N", help="split the scans into N parts, and segment only part I (1 to N)")
    add(
        "--overwrite",
        action="store_true",
        help="predict every scan again, and move your corrections to .styleseg/saved",
    )


def run(save: list[str] | None = None, **options: Any) -> None:
    from styleseg.prediction import predict

    predict(save=["all"] if save == [] else save or [], **options)  # The option alone asks for everything.
