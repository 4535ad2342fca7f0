"""Test scans at each of the 24 right angles, and in other sizes. Only their headers change, so their labels hold."""

import argparse

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec

import styleseg
from benchmarks.study import mean_dice
from data_util.datasets.loading import read_labelled_case
from data_util.geometry.starts import RIGHT_ANGLES
from data_util.volume import Volume
from styleseg.run.folder import Run
from styleseg.scoring import tables

SIZES = 0.7, 0.85, 1.2, 1.4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Run.open, help="a run whose dataset has labelled test scans")
    parser.add_argument("--scans", type=int, default=5)
    args = parser.parse_args()
    model = styleseg.load(args.run.folder)
    poses = {"rotated": list(RIGHT_ANGLES[1:])} | {f"size {size}": [size * np.eye(3)] for size in SIZES}
    losses: dict[str, list[float]] = {name: [] for name in poses}
    for case in args.run.split.test[: args.scans]:
        scan, labels = read_labelled_case(case)

        def dice(linear: np.ndarray, scan: Volume = scan, true: np.ndarray = labels.data) -> float:
            image = nib.Nifti1Image(scan.data, from_matvec(linear) @ scan.affine)
            return mean_dice(np.asarray(model.predict(image).dataobj), true)

        upright = dice(np.eye(3))
        for name, changes in poses.items():
            losses[name] += [upright - dice(linear) for linear in changes]
    rows = [
        {"pose": name, "predictions": len(own), "mean loss": np.mean(own), "largest loss": max(own)}
        for name, own in losses.items()
    ]
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
