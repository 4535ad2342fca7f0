"""Blur an atlas away from its labels, so that a packed model shows no face."""

import numpy as np
from scipy import ndimage

from data_util.volume import split

MARGIN_MM, MARGIN_VOXELS = 6.0, 6  # around the labels that stay sharp: whichever is less, as a mouse's voxels are tiny
BLUR = 1.5  # the Gaussian's deviation, in margins


def margin_of(spacing: np.ndarray) -> float:
    """In mm."""
    return min(MARGIN_MM, MARGIN_VOXELS * float(spacing.min()))


def blurred_outside(image: np.ndarray, labelled: np.ndarray, spacing: np.ndarray, margin: float) -> np.ndarray:
    """`image` is (x, y, z) or (x, y, z, contrasts). What lies over `margin` mm from the `labelled` voxels is blurred.

    Only such voxels enter the blur, so an empty background stays empty.
    """
    far = ndimage.distance_transform_edt(~labelled, spacing) > margin
    sigma = BLUR * margin / spacing
    weight = np.maximum(ndimage.gaussian_filter(far.astype(np.float32), sigma), 1e-6)
    result = np.array(image)
    for contrast in split(result):
        blurred = ndimage.gaussian_filter(contrast.astype(np.float32) * far, sigma) / weight
        for box in ndimage.find_objects((contrast > 0).view(np.uint8)):  # A localiser's grid follows from this box.
            contrast[box][far[box]] = blurred[box][far[box]]
    return result
