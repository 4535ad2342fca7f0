"""A scan's whole field of view on one small grid, wherever alignment thinks that its organs lie."""

import numpy as np
from scipy import ndimage

from data_util.geometry.coarse_scan import CoarseScan, averaged
from data_util.geometry.intensity import BRIGHTEST, DARKEST, Scaled
from data_util.geometry.resample import translation
from data_util.geometry.slices import matching_axes
from data_util.geometry.space import Space

VOXELS, MULTIPLE = 50_000, 8  # of the grid, and what its sides are multiples of
CONTRAST_OVER = 0.125  # of the grid's longest side
FLAT = 0.1  # a deviation of the logarithm, under which it is noise and is not raised
GREY, SPREAD = 0.5, 0.2  # the mean and the deviation that each neighbourhood is given


def _shape(atlas: Scaled) -> np.ndarray:
    """With about even voxels in the atlas."""
    extent = np.array(atlas.data[atlas.filled].shape) * atlas.spacing
    sides = extent * np.cbrt(VOXELS / extent.prod())
    return np.maximum(np.round(sides / MULTIPLE), 2).astype(int) * MULTIPLE


def _in_even_contrast(image: np.ndarray) -> np.ndarray:
    """Normalise the local contrast. A coil's bias field is multiplicative, so this works on the logarithm."""
    sigma, logarithm = CONTRAST_OVER * max(image.shape), np.log(np.maximum(image, DARKEST))
    logarithm -= ndimage.gaussian_filter(logarithm, sigma, mode="nearest")
    deviation = np.sqrt(ndimage.gaussian_filter(logarithm**2, sigma, mode="nearest") + FLAT**2)
    return np.clip(GREY + SPREAD * logarithm / deviation, DARKEST, BRIGHTEST)


def whole_view(scan: Scaled, space: Space, aligned: np.ndarray) -> CoarseScan:
    """Of one shape for all scans. `aligned`, from working voxels to the scan's, only says which way round it lies."""
    box, order = scan.filled, np.roll(np.arange(3), -(2 if space.slice_axis is None else space.slice_axis))
    filled, shape = scan.data[box], _shape(space.atlas)[order]
    rotation, linear = matching_axes(scan.affine @ aligned, scan.affine)[:, order], np.eye(4)
    linear[:3, :3] = rotation * (filled.shape @ np.abs(rotation)) / shape
    matrix = translation((np.array(filled.shape) - 1) / 2) @ linear @ translation(-(shape - 1) / 2)
    image = scan.stacked(lambda one, _: averaged(one.data[box], matrix, tuple(shape)))
    view = CoarseScan(image, translation([side.start for side in box]) @ matrix, scan.spacing @ np.abs(linear[:3, :3]))
    return view.changed(_in_even_contrast, space.preprocessing.windows)
