"""A phantom whose structure shows only in its second contrast; and how well a FLAIR that was moved comes back."""

import argparse
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.study import Study
from data_util.datasets.loading import together
from data_util.errors import noted
from data_util.formats.reading import read_scan
from data_util.geometry.contrasts import warn_of_movement
from data_util.geometry.intensity import scale
from data_util.geometry.rigid import coregister
from data_util.volume import Volume
from styleseg.methods.lesions.patients import find_patients
from styleseg.scoring.summary import Row

SHAPE, TRAINING, TESTS = (40, 48, 36), 12, 6
MOVED_MM, MOVED_DEGREES = 6.0, 5.0


def phantom(seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """A head with a dark core in both contrasts, and in the second a bright blob whose place and shape vary."""
    rng, axes = np.random.default_rng(seed), np.ix_(*(np.linspace(-1, 1, side) for side in SHAPE))

    def ball(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return np.asarray(
            sum(((axis - at) / radius) ** 2 for axis, at, radius in zip(axes, centre, radii, strict=True)) < 1
        )

    head, core = ball(np.zeros(3), rng.uniform(0.85, 0.95, 3)), ball(np.array([-0.45, -0.3, 0]), np.full(3, 0.2))
    blob = ball(rng.uniform(-0.25, 0.25, 3) + (0.15, 0.1, 0), rng.uniform(0.22, 0.38, 3)) & head
    images = [0.6 * head - 0.35 * core, 0.4 * head - 0.2 * core + 0.45 * blob]
    noisy = [ndimage.gaussian_filter(image, 0.6) + rng.normal(0, 0.03, SHAPE) for image in images]
    return [np.abs(1000 * image).astype(np.int16) for image in noisy], blob.astype(np.uint8)


def write_phantoms(folder: Path) -> None:
    for seed in range(TRAINING + TESTS):
        (images, labels), part = phantom(seed), "Tr" if seed < TRAINING else "Ts"
        files = {f"images{part}/p{seed}_000{at}": image for at, image in enumerate(images)} | {
            f"labels{part}/p{seed}": labels
        }
        for name, array in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            nib.save(nib.Nifti1Image(array, np.diag([2.0, 2, 2, 1])), folder / f"{name}.nii.gz")
    (folder / "dataset.json").write_text(json.dumps({"channel_names": {"0": "plain", "1": "telling"}}))


def comes_back(t1: Volume, flair: Volume, rng: np.random.Generator) -> Row:
    """The two are aligned as given. The FLAIR's header is then turned about the brain's middle, and shifted."""
    brain = 4 * np.argwhere(t1.data[::4, ::4, ::4] > 0)
    axis, shift = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
    rotation, middle = Rotation.from_rotvec(MOVED_DEGREES * axis, degrees=True), apply_affine(t1.affine, brain.mean(0))
    moved = from_matvec(rotation.as_matrix(), middle - rotation.apply(middle) + MOVED_MM * shift)
    displaced = Volume.from_stored(flair.data, moved @ flair.affine, flair.source)
    found = flair.affine @ coregister(scale(t1), scale(displaced), from_headers=True)
    errors = np.linalg.norm(apply_affine(found, brain) - apply_affine(t1.affine, brain), axis=1)
    row: Row = {"mean mm": errors.mean(), "largest mm": errors.max()}
    for name, other in (("warned if moved", displaced), ("warned as given", flair)):
        with noted(quiet=True) as warnings:
            warn_of_movement(together([t1, other]), [None, None])
        row[name] = bool(warnings)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=Path, help="a folder of patients with an aligned T1 and FLAIR")
    parser.add_argument("--out", type=Path, required=True, help="finished parts found here are not run again")
    args = parser.parse_args()
    study = Study(argparse.Namespace(out=args.out, dataset=args.out / "phantoms", atlas="p0", set={}))
    write_phantoms(study.args.dataset)
    if args.patients:
        rng, patients = np.random.default_rng(0), find_patients([args.patients], masks=False)[0]
        study.report("moved", [comes_back(read_scan(one.scans[0]), read_scan(one.scans[1]), rng) for one in patients])
    flags = {"both": (), "first": ("--contrasts", "first")}
    study.report(
        "phantom", [{"contrasts": name, "dice": study.dice(study.train(name, *own)[0])} for name, own in flags.items()]
    )


if __name__ == "__main__":
    main()
