"""Datasets of sizes and layouts that are not at hand, made from a labelled brain dataset or from nothing."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from data_util.datasets.case import Case
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.resample import resample, translation
from data_util.labels.standard import CANDI, HEART, OASIS

Labelled = tuple[np.ndarray, np.ndarray, np.ndarray]  # a scan, its ids, and their affine
OASIS_SHAPE = (160, 192, 224)
OASIS_AFFINE = np.array([[-1.0, 0, 0, 80], [0, 0, 1, -112], [0, -1, 0, 96], [0, 0, 0, 1]])  # FreeSurfer's LIA


def _write(root: Path, paths: Callable[[int], tuple[str, str]], scans: Iterable[Labelled]) -> Path:
    if not (root / ".whole").exists():
        for index, (*arrays, affine) in enumerate(scans):
            for path, array in zip(paths(index), arrays, strict=True):
                (root / path).parent.mkdir(parents=True, exist_ok=True)
                nib.save(nib.Nifti1Image(array, affine), root / path)
        (root / ".whole").touch()
    return root


def decathlon(root: Path, scans: Iterable[Labelled]) -> Path:
    """All are training scans, and the first is named "case_0"."""

    def paths(index: int) -> tuple[str, str]:
        # Only the first label map lies where train looks, so no scan is held out for testing.
        return f"imagesTr/case_{index}.nii.gz", f"{'truth' if index else 'labelsTr'}/case_{index}.nii.gz"

    return _write(root, paths, scans)


def oasis(root: Path, cases: Sequence[Case]) -> Path:
    """neurite-OASIS's names, grid, ids and range of values."""
    number = {name: id_ for id_, name in OASIS.items()}
    ids = np.array([number.get(CANDI.get(id_, ""), 0) for id_ in range(256)], np.uint8)

    def converted(case: Case) -> Labelled:
        image, labels, _ = _on_grid(case, OASIS_AFFINE, OASIS_SHAPE)
        return image / image.max(), ids[labels], OASIS_AFFINE

    def paths(index: int) -> tuple[str, str]:
        folder = f"OASIS_OAS1_{index + 1:04}_MR1"
        return f"{folder}/aligned_norm.nii.gz", f"{folder}/aligned_seg35.nii.gz"

    return _write(root, paths, map(converted, cases))


def _on_grid(case: Case, affine: np.ndarray, shape: Sequence[int]) -> Labelled:
    """A brain in the middle of another grid."""
    scan, labels = read_scan(case.image), read_labels(case.labels).data.astype(np.uint8)
    middle = [(side.start + side.stop - 1) / 2 for side in ndimage.find_objects(np.uint8(labels > 0))[0]]
    linear = np.eye(4)
    linear[:3, :3] = np.linalg.inv(scan.affine[:3, :3]) @ affine[:3, :3]
    matrix = translation(np.round(middle)) @ linear @ translation(-(np.array(shape) // 2))
    image = resample(scan.data.astype(np.float32), matrix, shape)
    return image, resample(labels, matrix, shape, nearest=True), affine


def copies(cases: Sequence[Case], count: int) -> Iterator[Labelled]:
    """The brains again and again, each time a little brighter, so that no two files are alike."""
    for index, case in zip(range(count), itertools.cycle(cases)):
        scan = read_scan(case.image)
        image = (scan.data * ((1000 + index) / scan.data.max())).astype(np.int16)
        yield image, read_labels(case.labels).data.astype(np.uint8), scan.affine


def fine_brains(cases: Sequence[Case]) -> Iterator[Labelled]:
    """At 0.5 mm, with 100 labels: 26 structures, and the cortex cut into 74 parcels."""
    for case in cases:
        image, labels, affine = _on_grid(case, np.diag([0.5, 0.5, 0.5, 1]), (320, 448, 384))
        cortex = np.flatnonzero(np.isin(labels, (3, 42)))
        cell = np.zeros(cortex.size, int)
        for axis, parts in zip(np.unravel_index(cortex, labels.shape), (2, 37), strict=False):
            cell = cell * parts + np.argsort(np.argsort(axis)) * parts // cortex.size
        labels.put(cortex, 100 + cell)
        yield (image * (1000 / image.max())).astype(np.int16), labels, affine


def ct_phantoms(count: int) -> Iterator[Labelled]:
    """512 x 512 x 400, in Hounsfield units: a noisy body with 7 balls in it."""
    shape = (512, 512, 400)
    x, y, z = (np.linspace(-1, 1, side, dtype=np.float32) for side in shape)
    centres = 0.5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    for rng in map(np.random.default_rng, range(count)):
        image, labels = rng.integers(-30, 30, shape, np.int16), np.zeros(shape, np.int16)
        image[x[:, None] ** 2 + y**2 > 0.85] -= 1000
        for index, (id_, (i, j, k)) in enumerate(zip(HEART, centres + rng.normal(0, 0.02, (7, 3)), strict=True)):
            ball = np.float32((x[:, None, None] - i) ** 2 + (y[:, None] - j) ** 2) + np.float32(z - k) ** 2 < 0.05
            image[ball] += 120 + 50 * index
            labels[ball] = id_
        yield image, labels, np.diag([0.45, 0.45, 0.5, 1])
