"""A synthetic cohort: the ICBM 2009a template under random shapes, contrasts, bias fields and noise."""

import importlib.util
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.files.atomic import PARTIAL, replacing, write_json
from data_util.formats.reading import read_volume
from data_util.geometry.resample import shrink

_SIDED = ("White-Matter", "Grey-Matter", "Lateral-Ventricle")
_SIDES = {2: "Left", 41: "Right"}  # the first id of each side, as in FreeSurfer


def _template() -> tuple[np.ndarray, np.ndarray]:
    """The T1 image and its labels at 2 mm. The labels come from the template's tissue maps, by thresholds."""
    spec = importlib.util.find_spec("nilearn")  # Importing it would take seconds.
    assert spec is not None and spec.origin is not None
    folder = Path(spec.origin).parent / "datasets" / "data"
    maps = [
        read_volume(folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz") for kind in ("t1", "gm", "wm")
    ]
    t1, grey, white = (shrink(one.data / one.data.max(), np.full(3, 2))[0] for one in maps)
    tissue = grey + white > 0.5
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(tissue, iterations=3))
    fluid, _ = ndimage.label(ndimage.binary_opening(~tissue & ndimage.binary_erosion(brain, iterations=8)))
    x, y, z = (
        index * 2 + 0.5 + origin for index, origin in zip(np.indices(t1.shape), maps[0].affine[:3, 3], strict=True)
    )
    ventricles = np.isin(fluid, fluid[(np.abs(x) < 20) & (np.abs(y) < 10) & (np.abs(z - 22) < 4)]) & (fluid > 0)
    labels = np.select([ventricles & (z > 4), tissue & (white > grey), tissue], [4, 2, 3])
    return t1 * ndimage.binary_dilation(brain), np.where((labels > 0) & (x > 0), labels + 39, labels).astype(np.uint8)


def _subject(
    t1: np.ndarray, labels: np.ndarray, spacing: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    shape = np.rint((np.array([168, 204, 176]) + rng.uniform(0, 12, 3)) / spacing).astype(int)

    def smooth(cells: int) -> np.ndarray:
        return ndimage.zoom(rng.standard_normal([cells] * 3), shape / cells, order=3, mode="nearest")

    pose = Rotation.from_rotvec(rng.normal(0, 4, 3), degrees=True).as_matrix() * rng.uniform(0.96, 1.1, 3)
    offsets = (np.indices(shape) - (shape[:, None, None, None] - 1) / 2) * spacing
    bend = np.stack([2.5 * smooth(6) + 1.5 * smooth(12) for _ in range(3)])  # millimetres
    at = (np.tensordot(pose, offsets, 1) + bend) / 2 + np.reshape(ndimage.center_of_mass(labels > 0), (3, 1, 1, 1))
    ids = np.unique(labels)
    shares = [ndimage.map_coordinates(np.float32(labels == id_), at, order=1, mode="nearest") for id_ in ids]
    image = ndimage.map_coordinates(t1, at, order=1)
    shaded = image ** rng.uniform(0.7, 1.4) * np.exp(0.07 * smooth(3)) + rng.normal(0, rng.uniform(0.005, 0.02), shape)
    scan = np.where(image > 0.08, np.maximum(shaded, 0.01) * rng.uniform(500, 2000), 0)
    return scan.astype(np.int16), ids[np.argmax(shares, axis=0)]


def write_demo(folder: Path, train: int = 8, test: int = 4, spacing: float = 3.0) -> None:
    """Write the cohort in the Decathlon layout, with `spacing` in millimetres. `folder` appears once complete."""
    t1, labels = _template()
    partial = folder.with_name(f"{PARTIAL}{folder.name}")
    for index in range(train + test):
        arrays = _subject(t1, labels, spacing, np.random.default_rng(index))
        affine = nib.affines.from_matvec(np.eye(3) * spacing, -np.array(arrays[0].shape) * spacing / 2)
        for kind, array in zip(("images", "labels"), arrays, strict=True):
            with replacing(partial / f"{kind}{'Tr' if index < train else 'Ts'}" / f"demo_{index:02d}.nii.gz") as path:
                nib.save(nib.Nifti1Image(array, affine), path)
    names = {str(first + at): f"{side}-{name}" for first, side in _SIDES.items() for at, name in enumerate(_SIDED)}
    write_json(partial / "dataset.json", {"name": "Synthetic scans made from ICBM 2009a", "labels": names})
    shutil.rmtree(folder, ignore_errors=True)  # It holds hidden files at most.
    partial.rename(folder)
