"""Bring a patient's T1 and FLAIR into the working space, on scales that hold from one hospital to the next."""

from dataclasses import replace

import numpy as np

from data_util.errors import InputError
from data_util.geometry.intensity import BRIGHTEST, DARKEST, correct_bias, scale
from data_util.geometry.resample import translation
from data_util.geometry.rigid import coregister
from data_util.geometry.space import Placed, Space
from data_util.geometry.symmetry import mirrored
from data_util.volume import Volume

USUAL, SPREAD = 0.5, 0.2  # where a FLAIR's median lies, and the distance between its quartiles
_LANDMARKS = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99]  # percentiles


def like_atlas(t1: np.ndarray, atlas: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    """Give a T1 the atlas's histogram over the `healthy` voxels. Clinical scans often have half its contrast."""
    healthy = healthy & (t1 > 0) & (atlas > 0)
    if not healthy.any():
        return t1
    t1 = correct_bias(t1, healthy)  # More contrast would mean more bias too.
    own, wanted = ([0, *np.percentile(image[healthy], _LANDMARKS), BRIGHTEST] for image in (t1, atlas))
    return np.where(t1 > 0, np.maximum(np.interp(t1, own, wanted), DARKEST), 0)


def place_patient(space: Space, t1: Volume, flair: Volume, mirror: bool) -> tuple[Placed, np.ndarray]:
    """The channels T1, FLAIR and, with `mirror`, the FLAIR's other side; and the matrix to the FLAIR's voxels."""
    scaled, other = space.scale(t1), scale(flair)
    placed = space.place(scaled)
    try:
        to_flair = np.eye(4) if t1.same_grid(flair) else coregister(scaled, other)
    except RuntimeError as error:
        raise InputError(
            f"{flair.source} cannot be registered to {t1.source}. Check that both show the same head."
        ) from error
    plain = replace(space, n4=False)  # N4 would take a large lesion for bias.
    matrices = [placed.matrix]
    if mirror:  # The atlas's midline need not be the grid's, so the mirror image gets its own alignment.
        flip = translation([len(scaled.data) - 1, 0, 0]) @ np.diag([-1.0, 1, 1, 1])
        matrices.append(flip @ space.place(mirrored(scaled)).matrix)
    sides = np.stack([plain.image(other, to_flair @ matrix) for matrix in matrices], -1)
    # A lesion sets a FLAIR's brightest percentiles, so it is scaled by its quartiles instead.
    low, middle, high = np.percentile(sides[sides > 0], [25, 50, 75]) if sides.any() else (0, 0, 1)
    sides = np.where(sides > 0, np.clip(USUAL + SPREAD * (sides - middle) / max(high - low, 1e-6), DARKEST, 2), 0)
    anatomy = like_atlas(placed.image, space.place(space.atlas).image, sides[..., 0] < USUAL + SPREAD)
    image = np.concatenate([anatomy[..., None], sides], -1, dtype=np.float32)
    return replace(placed, image=image), to_flair @ placed.matrix
