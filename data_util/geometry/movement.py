"""How far a patient has moved between two frames of a series."""

import numpy as np
from scipy import fft, ndimage

from data_util.geometry.resample import shrink

MOST_CELLS = 96  # a side


def _edges(frame: np.ndarray) -> np.ndarray:
    """The strength of the edges, with a mean of 0. Unlike the intensities, it hardly changes with a contrast agent."""
    edges = np.sqrt(ndimage.gaussian_gradient_magnitude(frame, 1.0))
    return edges - edges.mean()


def shift_between(first: np.ndarray, second: np.ndarray, spacing: np.ndarray) -> float:
    """The shift that lays one whole (x, y, z) frame best on the other, in the shortest sides of a voxel."""
    factors = np.ceil(np.array(first.shape) / MOST_CELLS)
    (ours, to_voxels), (theirs, _) = (shrink(np.nan_to_num(one.astype(np.float32)), factors) for one in (first, second))
    match = fft.irfftn(fft.rfftn(_edges(ours)) * fft.rfftn(_edges(theirs)).conj(), ours.shape)
    peak, sides = np.array(np.unravel_index(match.argmax(), match.shape)), np.array(match.shape)
    voxels = to_voxels[:3, :3] @ ((peak + sides // 2) % sides - sides // 2)
    return float(np.linalg.norm(voxels * spacing) / spacing.min())
