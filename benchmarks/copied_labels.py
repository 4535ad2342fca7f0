"""Label a run's test scans with the atlas's own labels, its view stretched over theirs: no alignment at all."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.loading import read_case
from data_util.geometry.resample import resample_classes, translation
from styleseg.run.folder import Run


def main(folder: Path, out: Path) -> None:
    run = Run.open(folder)
    out.mkdir(exist_ok=True)
    atlas = run.array("reference_classes")
    for case in run.split.test:
        scan = read_case(case, run.record.orientation)
        stretched = translation(-0.5) @ np.diag([*np.divide(atlas.shape, scan.data.shape), 1]) @ translation(0.5)
        classes = resample_classes(atlas, stretched, scan.data.shape)
        nib.save(scan.as_image(run.table.to_ids(classes)), out / f"{case.name}.nii.gz")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
