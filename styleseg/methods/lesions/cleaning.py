"""Clean a predicted lesion and the anatomy around it, and let several predictions vote."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from data_util.geometry.boxes import widened
from styleseg.run.trained import TrainedModel

SURE = 0.9  # a margin in probability
RIM_SHARE, NARROWEST_RIM = 0.2, 2  # of a part's radius, and voxels
LEAST_SURE, AROUND = 0.25, 4  # the sure share of a part and what is labelled within so many voxels of it

Clean = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a mask and its margins to a mask


def cleaned(mask: np.ndarray, margin: np.ndarray, voxel_ml: float, least_ml: float, least_share: float) -> np.ndarray:
    """Drop specks, and parts far smaller than the largest; fill what a slice encloses, such as a dark necrotic core.

    Parts are made of the voxels that the network is sure of, and then get their rims back. Bright cortex can be wide,
    and can touch a lesion, but little of it is certain. With both limits at 0, nothing changes.
    """
    if not (least_ml or least_share):
        return mask
    parts, result = ndimage.label(mask & (margin > SURE))[0], np.zeros(mask.shape, bool)
    sizes = np.bincount(parts.ravel())[1:]
    for index, (tight, size) in enumerate(zip(ndimage.find_objects(parts), sizes, strict=True), start=1):
        if size < max(least_ml / voxel_ml, least_share * sizes.max()):
            continue
        rim = max(round(RIM_SHARE * np.cbrt(size * 3 / (4 * np.pi))), NARROWEST_RIM)
        box = widened(tight, rim + AROUND)
        core = parts[box] == index
        if size >= LEAST_SURE * ndimage.binary_dilation(core, iterations=AROUND, mask=mask[box]).sum():
            result[box] |= ndimage.binary_dilation(core, iterations=rim, mask=mask[box])
    for box in ndimage.find_objects(result.view(np.uint8)):  # There is one, or none.
        filled = [ndimage.binary_fill_holes(result[box], axes=plane) for plane in ((0, 1), (0, 2), (1, 2))]
        result[box] = np.any(filled, axis=0)
    return result


def cleaner(trained: TrainedModel) -> Clean:
    """`cleaned`, with the run's voxels and limits."""
    voxel_ml = abs(np.linalg.det(trained.space.affine[:3, :3])) / 1000
    settings = trained.settings.lesions
    return functools.partial(cleaned, voxel_ml=voxel_ml, least_ml=settings.lesion_ml, least_share=settings.lesion_share)


def near_the_atlas(classes: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Clear what lies far from the atlas's structure of its class. Leftover scalp can be given any class."""
    result, room = classes.copy(), max(atlas.shape) // 6  # More than a tumour pushes anything aside.
    for index, box in enumerate(ndimage.find_objects(atlas), start=1):
        if box:
            far = classes == index
            far[widened(box, room)] = False
            result[far] = 0
    return result


def majority(answers: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The class with the most votes, and the mean margin of all voters, counting 0 for the losers."""
    if len(answers) == 1:
        return answers[0]
    votes = np.stack(
        [np.sum([classes == index for classes, _ in answers], axis=0, dtype=np.uint8) for index in range(count)]
    )
    winner = votes.argmax(axis=0).astype(np.uint16)
    return winner, np.mean([margin * (classes == winner) for classes, margin in answers], axis=0)
