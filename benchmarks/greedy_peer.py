"""Segment scans with Greedy, by its quick start: register the atlas, and warp its labels."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from picsl_greedy import Greedy3D

FEWEST_SLICES = 32  # With fewer, the coarsest level of Greedy's pyramid fails.


def prepared(path: str) -> sitk.Image:
    """In float64, on a scale that all scans share, and with enough slices."""
    image = sitk.ReadImage(path, sitk.sitkFloat64)
    factors = [-(-FEWEST_SLICES // side) for side in image.GetSize()]
    return sitk.Expand(image, factors) / float(np.percentile(sitk.GetArrayViewFromImage(image), 99.5))


def segment(atlas: sitk.Image, labels: str, scan: str, out: Path, mutual_information: bool) -> None:
    greedy, (first, second) = Greedy3D(), ("NMI", "NMI") if mutual_information else ("WNCC 2x2x2", "NCC 2x2x2")
    with tempfile.TemporaryDirectory() as folder:
        affine, warp = f'"{folder}/affine.mat"', f'"{folder}/warp.nii"'
        pair = {"scan": prepared(scan), "atlas": atlas}
        greedy.execute(f"-i scan atlas -a -dof 12 -ia-image-centers -m {first} -n 100x50x10 -o {affine} -V 0", **pair)
        greedy.execute(f"-i scan atlas -it {affine} -m {second} -n 100x50x10 -o {warp} -V 0", **pair)
        greedy.execute(f'-rf "{scan}" -ri LABEL 0.2vox -rm "{labels}" "{out}" -r {warp} {affine} -V 0')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("atlas")
    parser.add_argument("atlas_labels")
    parser.add_argument("out", type=Path)
    parser.add_argument("scans", nargs="+", metavar="NAME=FILE")
    parser.add_argument("--mutual-information", action="store_true", help="for an atlas of another contrast")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    atlas = prepared(args.atlas)
    for name, file in (scan.split("=", 1) for scan in args.scans):
        segment(atlas, args.atlas_labels, file, args.out / f"{name}.nii.gz", args.mutual_information)


if __name__ == "__main__":
    main()
