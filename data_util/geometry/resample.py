"""Move arrays between grids. A `matrix` is 4 x 4, and leads from output voxels to input voxels."""

import itertools
from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

_MIXED = np.iinfo(np.uint16).max
_CHUNK = 20_000  # points at a time: few enough to stay in the processor's cache
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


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
    classes: np.ndarray, matrix: np.ndarray, shape: Sequence[int], margin: np.ndarray | None = None
) -> np.ndarray:
    """Interpolate classes by a vote of the 8 voxels around each point. Outside lies class 0.

    With `margin`, each voxel's lead in probability over its runner-up, the vote between two classes
    equals interpolating their probabilities, in memory that does not grow with the number of classes.
    """
    classes = np.pad(classes.astype(np.uint16, order="C"), 1)
    margin = None if margin is None else np.pad(margin.astype(np.float32), 1, constant_values=1)
    matrix = translation(1) @ matrix
    cells = classes[:-1, :-1, :-1].copy()
    for corner in _CORNERS[1:]:
        cells[cells != classes[tuple(slice(at, at + side) for at, side in zip(corner, cells.shape, strict=True))]] = (
            _MIXED
        )
    result = resample(cells, translation(-0.5) @ matrix, shape, nearest=True)
    mixed = np.flatnonzero(result == _MIXED)
    for start in range(0, mixed.size, _CHUNK):
        voxels = mixed[start : start + _CHUNK]
        result.put(
            voxels, _vote(classes, matrix[:3, :3] @ np.unravel_index(voxels, result.shape) + matrix[:3, 3:], margin)
        )
    return result


def classes_at(classes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The same vote at any `points`, (3, ...), in voxels."""
    padded, flat = np.pad(classes, 1), points.reshape(3, -1)
    chunks = [_vote(padded, flat[:, start : start + _CHUNK] + 1.0, None) for start in range(0, flat.shape[1], _CHUNK)]
    return np.concatenate(chunks).reshape(points.shape[1:])


def _vote(classes: np.ndarray, points: np.ndarray, margin: np.ndarray | None) -> np.ndarray:
    strides = np.array([classes.shape[1] * classes.shape[2], classes.shape[2], 1])
    low = np.clip(np.floor(points), 0, np.array(classes.shape)[:, None] - 2)
    part = np.clip(points - low, 0, 1).astype(np.float32)
    x, y, z = np.stack([1 - part, part], axis=1)
    weights = (x[:, None, None] * y[:, None] * z).reshape(8, -1)
    around = (strides @ low).astype(np.intp) + (_CORNERS @ strides)[:, None]
    if margin is not None:
        weights *= margin.take(around)
    votes = classes.take(around)
    shares = np.stack([(weights * (votes == candidate)).sum(axis=0) for candidate in votes])
    return votes[shares.argmax(axis=0), np.arange(votes.shape[1])]
