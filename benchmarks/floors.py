"""Label a run's test scans with the atlas's own labels, as they lie or once aligned: the floors in the benchmark."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.study import read_and_place
from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.resample import resample_classes, translation
from data_util.volume import Volume
from styleseg.run.folder import Run


def copied(run: Run, case: Case) -> tuple[Volume, np.ndarray]:
    """With the atlas's view stretched over the scan's."""
    scan, atlas = read_case(case, run.record.orientation), run.array("reference_classes")
    stretched = translation(-0.5) @ np.diag([*np.divide(atlas.shape, scan.data.shape), 1]) @ translation(0.5)
    return scan, resample_classes(atlas, stretched, scan.data.shape)


def affine(run: Run, case: Case) -> tuple[Volume, np.ndarray]:
    scan, placed = read_and_place(run, case.image)
    return scan, resample_classes(run.array("classes")[0], np.linalg.inv(placed.matrix), scan.data.shape)


def main(floor: str, folder: str, out: str) -> None:
    run, label = Run.open(folder), {"copied": copied, "affine": affine}[floor]
    Path(out).mkdir(exist_ok=True)
    for case in run.split.test:
        scan, classes = label(run, case)
        nib.save(scan.as_image(run.table.to_ids(classes)), Path(out, f"{case.name}.nii.gz"))


if __name__ == "__main__":
    main(*sys.argv[1:])
