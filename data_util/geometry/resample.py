"""Move arrays between grids. A `matrix` is 4 x 4, and leads from output voxels to input voxels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

_MIXED = np.iinfo(np.uint16).max
_CHUNK = 20_000  # points at a time: few enough to stay in the processor's cache
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
MAX_MARGIN = 0.999  # a larger margin has no accurate logit in float32
DETAIL_GAIN, MAX_LOG_FACTOR = 1.5, 3.0  # in the logarithm of a vote's weight
FAINT = 0.03  # contrast, on the scale of 0 to 1, below which a border counts as unseen


@dataclass(frozen=True)
class Detail:
    """One scan on two grids: `resampled` on the grid of its classes, and `own` on its original grid."""

    resampled: np.ndarray
    own: np.ndarray


def translation(offset: Sequence[float] | np.ndarray | float) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def resample(
    array: np.ndarray, matrix: np.ndarray, shape: Sequence[int], extend: bool = False, nearest: bool = False
) -> np.ndarray:
    """Linear or nearest interpolation. Outside the array lies 0, or its edge if `extend`."""
    # SimpleITK numbers the axes in the opposite order.
    transform = sitk.AffineTransform(matrix[2::-1, 2::-1].ravel().tolist(), matrix[2::-1, 3].tolist())
    resampler = sitk.ResampleImageFilter()
    resampler.SetSize([int(side) for side in shape[::-1]])
    resampler.SetTransform(transform)
    resampler.SetInterpolator(sitk.sitkNearestNeighbor if nearest else sitk.sitkLinear)
    resampler.SetUseNearestNeighborExtrapolator(extend)
    return sitk.GetArrayFromImage(resampler.Execute(sitk.GetImageFromArray(array)))


def shrink(array: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average blocks of about `factors` voxels. Also gives the matrix from the new voxels to the old."""
    factors = np.clip(np.floor(factors + 0.3), 1, np.maximum(np.array(array.shape) // 4, 1)).astype(int)
    for axis, factor in enumerate(factors):
        if factor > 1:
            stop = array.shape[axis] // factor * factor
            parts = [array[(slice(None),) * axis + (slice(start, stop, factor),)] for start in range(factor)]
            array = sum(parts[1:], parts[0]) / np.float32(factor)
    return array, translation((factors - 1) / 2) @ np.diag([*factors, 1.0])


def resample_classes(
    classes: np.ndarray,
    matrix: np.ndarray,
    shape: Sequence[int],
    margin: np.ndarray | None = None,
    detail: Detail | None = None,
) -> np.ndarray:
    """Interpolate classes by a vote of the 8 voxels around each point. Outside lies class 0.

    With `margin`, by which each voxel's class is more probable than its runner-up, the vote between
    two classes equals interpolating their probabilities, in memory that does not grow with the classes.

    Resampling a scan blurs its borders, and `detail` gives them back: a point that is brighter than the
    blurred image leans to the class of its brighter neighbours. Logits are then interpolated, not probabilities.
    """
    classes, matrix = np.pad(classes.astype(np.uint16, order="C", copy=False), 1), translation(1) @ matrix
    result = resample(_cells(classes), translation(-0.5) @ matrix, shape, nearest=True)
    mixed = np.flatnonzero(result == _MIXED)
    margin = None if margin is None else np.pad(margin.astype(np.float32, copy=False), 1, constant_values=1)
    if detail is not None:
        margin = None if margin is None else np.arctanh(np.minimum(margin, MAX_MARGIN, out=margin), out=margin)
        resampled = np.ascontiguousarray(detail.resampled)
    for start in range(0, mixed.size, _CHUNK):
        voxels = mixed[start : start + _CHUNK]
        indices = np.unravel_index(voxels, result.shape)
        points = matrix[:3, :3] @ indices + matrix[:3, 3:]
        around, weights = _neighbours(classes.shape, points)
        if detail is not None:
            weights *= _detail_factors(weights, _values_around(resampled, points - 1), detail.own[indices])
        if margin is not None:
            weights *= margin.take(around)
        result.put(voxels, _winner(classes.take(around), weights))
    return result


def _cells(classes: np.ndarray) -> np.ndarray:
    """For each cell between 8 voxels, the class that they share, or _MIXED."""
    cells = classes
    for axis in range(3):
        low, high = (cells[(slice(None),) * axis + (part,)] for part in (slice(None, -1), slice(1, None)))
        cells = low | (low != high) * np.uint16(_MIXED)  # _MIXED has every bit set.
    return cells


def classes_at(classes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The same vote at any `points`, (3, ...), in voxels."""
    padded, flat = np.pad(classes.astype(np.uint16, copy=False), 1), points.reshape(3, -1)
    cells, result = _cells(padded), np.empty(flat.shape[1], classes.dtype)
    for start in range(0, flat.shape[1], _CHUNK):
        some = flat[:, start : start + _CHUNK] + 1.0
        found = cells.take(np.ravel_multi_index(tuple(some.astype(np.intp)), cells.shape, mode="clip"))
        mixed = np.flatnonzero(found == _MIXED)
        around, weights = _neighbours(padded.shape, some[:, mixed])
        found[mixed] = _winner(padded.take(around), weights)
        result[start : start + _CHUNK] = found
    return result.reshape(points.shape[1:])


def _neighbours(shape: Sequence[int], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the 8 voxels around each of n points, and their trilinear weights. Both are (8, n)."""
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    low = np.clip(np.floor(points), 0, np.array(shape)[:, None] - 2)
    part = np.clip(points - low, 0, 1).astype(np.float32)
    x, y, z = np.stack([1 - part, part], axis=1)
    weights = (x[:, None, None] * y[:, None] * z).reshape(8, -1)
    return (strides @ low).astype(np.intp) + (_CORNERS @ strides)[:, None], weights


def _values_around(array: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The 8 voxels around each of n points, (8, n). Outside lies the array's edge, with no padded copy."""
    low = np.floor(points).astype(np.intp)
    x, y, z = (np.clip([at, at + 1], 0, side - 1) for at, side in zip(low, array.shape, strict=True))
    return array.take(((x[:, None, None] * array.shape[1] + y[:, None]) * array.shape[2] + z).reshape(8, -1))


def _detail_factors(weights: np.ndarray, neighbours: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A factor for each neighbour's weight, (8, n), from the intensities of the `neighbours` and the points' `own`."""
    expected = (weights * neighbours).sum(axis=0)
    offsets = neighbours - expected
    contrast = (weights * offsets**2).sum(axis=0) + FAINT**2
    return np.exp(np.clip(DETAIL_GAIN * (own - expected) * offsets / contrast, -MAX_LOG_FACTOR, MAX_LOG_FACTOR))


def _winner(votes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The class with the most weight among 8 `votes` for each point."""
    lowest, highest = votes.min(axis=0), votes.max(axis=0)
    low, high = ((weights * (votes == candidate)).sum(axis=0) for candidate in (lowest, highest))
    result = np.where(low > high, lowest, highest)
    # Most points lie between two classes. Among more, or in a tie, each vote stands as a candidate.
    hard = np.flatnonzero((low == high) | ((votes != lowest) & (votes != highest)).any(axis=0))
    votes, weights = votes[:, hard], weights[:, hard]
    shares = np.stack([(weights * (votes == candidate)).sum(axis=0) for candidate in votes])
    result[hard] = votes[shares.argmax(axis=0), np.arange(hard.size)]
    return result
