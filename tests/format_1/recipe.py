"""Write a run folder in format 1, with none of the product's code.

This folder is frozen: it stands for the runs that users already have. A new format gets a new recipe.
"""

import io
import json
import shutil
import zipfile
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np

HERE = Path(__file__).parent
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])


def phantom(shift=0.0):
    """An egg (1) with a bright ball on each side (2, 3), which `shift` moves along y. Gives intensities and classes."""
    x, y, z = np.indices((32, 40, 28)) - np.array([15.5, 19.5, 13.5])[:, None, None, None]
    egg = (x / 12) ** 2 + (y / 16) ** 2 + (z / (10 + 0.1 * y)) ** 2 < 1
    ball = (np.abs(x) - 6) ** 2 + (y - 3 - shift) ** 2 + (z - 2) ** 2 < 16
    classes = np.where(ball, 2 + (x > 0), egg).astype(np.uint8)
    return np.float32(egg * (0.4 + 0.01 * y + 0.1 * np.cos(z / 2)) + 0.5 * ball), classes


def scan():
    """Another subject, stored from right to left."""
    image = nib.Nifti1Image(np.int16(900 * phantom(shift=1.5)[0]), AFFINE)
    return image.as_reoriented([[0, -1], [1, 1], [2, 1]])


def _write_model(path, model, seed):
    rng, weights = np.random.RandomState(seed), io.BytesIO()  # The one generator whose stream NumPy keeps.
    with h5py.File(weights, "w") as file:
        for name, shape in model["weights"].items():
            file[name] = np.float32(rng.normal(0, model["gain"] / np.sqrt(shape[0]) if shape[1:] else 0.02, shape))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("metadata.json", json.dumps({"keras_version": "3.16.0", "date_saved": "2026-12-21@00:00:00"}))
        archive.writestr("config.json", json.dumps(model["config"]))
        archive.writestr("model.weights.h5", weights.getvalue())


def write_run(folder):
    (folder / "atlas").mkdir(parents=True)
    shutil.copy(HERE / "run.json", folder)
    (folder / "history.csv").write_text("stage,step,loss\nregistration 0,1,-0.25\nsegmentation 1,1,0.5\n")
    image, classes = phantom()
    arrays = {
        "reference": np.float16(image),
        "reference_classes": classes,
        "images": np.float16([image, image[::-1]]),
        "classes": np.uint8([classes, np.array([0, 1, 3, 2])[classes[::-1]]]),
    }
    for name, array in arrays.items():
        np.save(folder / "atlas" / f"{name}.npy", array)
    for seed, (name, model) in enumerate(json.loads((HERE / "models.json").read_text()).items()):
        _write_model(folder / f"{name}.keras", model, seed)
    return folder
