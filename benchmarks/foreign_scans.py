"""Make the cohorts on which an atlas from elsewhere is tested, in the Decathlon's layout."""

import argparse
import zlib
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import styleseg
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import scale
from data_util.geometry.resample import resample, translation
from data_util.geometry.space import Preprocessing, Space
from data_util.volume import Volume

ROOM = np.array([(22, 22), (22, 22), (30, 20)])  # voxels around a brain, for its head
Change = Callable[[Volume, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # gives voxels, labels and affine


def _save(data: np.ndarray, affine: np.ndarray, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)


def _changed(dataset: Path, out: Path, change: Change) -> None:
    for path in sorted(dataset.glob("imagesT[rs]/*.nii.gz")):
        scan, folder = read_scan(path), path.parent.name.replace("images", "labels")
        data, labels, affine = change(scan, read_labels(dataset / folder / path.name, None, scan).data)
        _save(data.astype(np.int16), affine, out / path.parent.name / path.name)
        _save(labels.astype(np.uint8), affine, out / folder / path.name)


def inverted(scan: Volume, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    tissue = scan.data > 0
    return (
        np.interp(scan.data, np.percentile(scan.data[tissue], [0.5, 99.5]), [1100, 100]) * tissue,
        labels,
        scan.affine,
    )


def blurred(scan: Volume, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As from a poor scanner: smoothed over two of the finest voxels, and then noisy."""
    tissue = scan.data > 0
    data = scan.data * (1000 / np.percentile(scan.data[tissue], 99))
    noise = np.random.default_rng(zlib.crc32(data.tobytes())).normal(0, 0.3 * data[tissue].std(), data.shape)
    smooth = ndimage.gaussian_filter(data, 2 * min(scan.spacing) / np.array(scan.spacing))
    return np.abs(smooth + noise) * tissue, labels, scan.affine


def pasting(head: Volume, brain: Volume) -> Change:
    """Align the `brain` to each scan, and paste in what lies outside it in its `head`."""
    inside, rng = ndimage.binary_fill_holes(brain.data > 0), np.random.default_rng(0)
    outer = np.where(inside, 0.2, head.data / np.percentile(brain.data[inside], 95)).astype(np.float32)
    space = Space.around(scale(brain), inside.view(np.uint8), (), 10**6, 4, False, Preprocessing(tolerance=0.05))

    def change(scan: Volume, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        data, bright = np.pad(scan.data, ROOM), np.percentile(scan.data[scan.data > 0], 95)
        to_head = np.linalg.inv(translation(ROOM[:, 0]) @ space.align(scale(scan)).matrix)
        around = resample(outer, to_head, data.shape) * rng.uniform(0.8, 1.2) + np.abs(rng.normal(0, 0.015, data.shape))
        return np.where(data > 0, data, bright * around), np.pad(labels, ROOM), scan.affine @ translation(-ROOM[:, 0])

    return change


def flairs(patients: Path, out: Path, run: Path) -> None:
    """The labels are the `run`'s prediction on each patient's T1, so they are model-labelled. Train on imagesTs."""
    model = styleseg.load(run)
    for folder in sorted(one for one in patients.iterdir() if one.is_dir()):
        files = {path.name.lower().removesuffix(".nii.gz").rpartition("_")[2][:3]: path for path in folder.iterdir()}
        flair, tumour = read_scan(files["fla"]), read_labels(files["seg"])
        images = {"imagesTs": flair.as_image(flair.data)}
        images |= {"labelsTs": model.predict(files["t1"]), "excludedTs": tumour.as_image(tumour.data)}
        for part, image in images.items():
            (out / part).mkdir(parents=True, exist_ok=True)
            nib.save(image, out / part / f"{folder.name}.nii.gz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("out", type=Path)
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--inverted", action="store_true", help="make bright tissue dark, and dark tissue bright")
    kind.add_argument("--blurred", action="store_true", help="blur the scans, and add noise")
    kind.add_argument("--head", nargs=2, type=read_scan, help="a head, and the same scan without its skull")
    kind.add_argument(
        "--flair", type=Path, metavar="RUN", help="a run on T1. The dataset has a folder for each patient"
    )
    args = parser.parse_args()
    if args.flair:
        flairs(args.dataset, args.out, args.flair)
    elif args.head:
        _changed(args.dataset, args.out, pasting(*args.head))
    else:
        _changed(args.dataset, args.out, inverted if args.inverted else blurred)


if __name__ == "__main__":
    main()
