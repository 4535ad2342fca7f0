"""Label a run's test scans by affine alignment alone: the floor in the benchmark."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.study import read_and_place
from data_util.geometry.resample import resample_classes
from styleseg.run.folder import Run


def main(folder: Path, out: Path) -> None:
    run = Run.open(folder)
    out.mkdir(exist_ok=True)
    for case in run.split.test:
        scan, placed = read_and_place(run, case.image)
        classes = resample_classes(run.array("classes")[0], np.linalg.inv(placed.matrix), scan.data.shape)
        nib.save(scan.as_image(run.table.to_ids(classes)), out / f"{case.name}.nii.gz")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
