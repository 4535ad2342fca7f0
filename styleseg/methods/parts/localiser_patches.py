"""The localiser's examples: patches from anywhere in a scan, rotated as far as the cohort's scans are."""

import numpy as np

from network import augment
from styleseg.engine.stages import Example
from styleseg.inference.tensors import volume
from styleseg.methods.parts.patches import Cut, cut_at, varied
from styleseg.run.trained import TrainedModel

SHAPE = (4, 64, 64)  # slices, rows, columns
SURROUNDINGS = (4, 128, 128)  # from which a patch is read, in one size for all scans so that it compiles once
ON_A_STRUCTURE = 0.7  # of the patches. The others show what is not the organ
ROTATION, STRENGTH = 45.0, 3.0  # degrees of deviation in older runs, and the strength of zooms and bends


def _centre(rng: np.random.Generator, classes: np.ndarray) -> np.ndarray:
    present = np.flatnonzero(np.bincount(classes[classes > 0])[1:]) + 1
    if not present.size or rng.random() > ON_A_STRUCTURE:
        return rng.integers(classes.shape)
    voxel = np.unravel_index(rng.choice(np.flatnonzero(classes == rng.choice(present))), classes.shape)
    return np.round(voxel + rng.normal(0, np.divide(SHAPE, 6))).astype(int)


def _around(array: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The surroundings of a voxel, with 0 outside the array."""
    start = np.clip(centre, 0, np.subtract(array.shape[:3], 1)) - np.array(SURROUNDINGS) // 2
    start[0] = np.clip(start[0], 0, max(len(array) - SURROUNDINGS[0], 0))
    low, high = np.maximum(start, 0), np.minimum(start + SURROUNDINGS, array.shape[:3])
    inside = array[tuple(slice(first, last) for first, last in zip(low, high, strict=True))]
    return np.pad(inside, [*zip(low - start, start + SURROUNDINGS - high, strict=True), (0, 0)][: array.ndim])


def labelled_patch(
    rng: np.random.Generator, image: np.ndarray, classes: np.ndarray, trained: TrainedModel, exact: bool
) -> Example:
    """From a coarse scan's image and classes, which are `exact` if they are a person's."""
    centre, middle = _centre(rng, classes), (np.array(SURROUNDINGS) - 1) / 2
    rotation = trained.space.preprocessing.rotation or ROTATION
    geometry = augment.draw_geometry(rng, SHAPE, middle, STRENGTH, slice_axis=0, rotation=rotation)
    cut = Cut(cut_at(geometry, SHAPE), SURROUNDINGS)
    labels = cut.classes(volume(_around(classes, centre).astype(np.int32)))
    patch = cut.image(_around(image, centre))
    # A whole MR scan's percentiles leave the organ at any brightness.
    patch *= [1.0 if window else np.exp(rng.normal(0, 0.2)) for window in trained.space.preprocessing.windows]
    return {"image": varied(rng, patch, labels, trained, exact), "classes": labels}
