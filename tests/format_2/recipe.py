"""Write a run folder in format 2, with none of the product's code: CT in thick slices, placed by a finder.

This folder is frozen, as that of format 1 is.
"""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

from tests.format_1 import recipe as format_1

HERE = Path(__file__).parent
AFFINE = np.diag([2.0, 2.0, 6.0, 1.0])
WINDOW = -100, 300  # Hounsfield units


def phantom(shift=0.0):
    """That of format 1, in Hounsfield units and with every third slice."""
    image, classes = (array[..., 1::3] for array in format_1.phantom(shift))
    return np.where(classes, 300 * image - 100, -1000).astype(np.int16), classes


def scan():
    """Another subject, stored from right to left."""
    return nib.Nifti1Image(phantom(shift=1.5)[0], AFFINE).as_reoriented([[0, -1], [1, 1], [2, 1]])


def write_run(folder):
    (folder / "atlas").mkdir(parents=True)
    shutil.copy(HERE / "run.json", folder)
    image, classes = phantom()
    scaled = np.float16(np.interp(image, [-1000, *WINDOW], [0.02, 0.2, 1]))
    arrays = {"reference": scaled, "reference_classes": classes}
    arrays |= {
        name: np.pad(one, [(2, 2), (4, 4), (2, 1)])[None] for name, one in (("images", scaled), ("classes", classes))
    }
    for name, array in arrays.items():
        np.save(folder / "atlas" / f"{name}.npy", array)
    for seed, (name, model) in enumerate(json.loads((HERE / "models.json").read_text()).items()):
        format_1._write_model(folder / f"{name}.keras", model, seed)
    return folder
