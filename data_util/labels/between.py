"""Fill the blank slices between labelled ones, by shape-based interpolation (Raya and Udupa 1990)."""

import itertools

import numpy as np
from scipy import ndimage

ROOM = 2  # voxels around the labels, so that the background has a border on every side


def _depth(inside: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The distance in mm to the outline of a mask, (rows, columns): positive inside it, and negative outside."""
    return ndimage.distance_transform_edt(inside, spacing) - ndimage.distance_transform_edt(~inside, spacing)


def _depths(ends: np.ndarray, id_: int, spacing: np.ndarray) -> list[np.ndarray]:
    """Of one id in two slices. A structure that only one of them has dwindles to nothing on the way to the other."""
    depths = [_depth(end == id_, spacing) if (end == id_).any() else None for end in ends]
    known = next(depth for depth in depths if depth is not None)
    return [known - 2 * known.max() if depth is None else depth for depth in depths]


def _blends(ends: np.ndarray, count: int, spacing: np.ndarray) -> np.ndarray:
    """The `count` slices between two, (2, rows, columns)."""
    ids = np.unique(ends)
    first, last = np.stack([_depths(ends, id_, spacing) for id_ in ids], axis=1)
    shares = np.arange(1, count + 1) / (count + 1)
    return np.array([ids[np.argmax((1 - share) * first + share * last, axis=0)] for share in shares])


def interpolated(ids: np.ndarray, axis: int, spacing: np.ndarray) -> np.ndarray:
    """A copy of `ids`, (x, y, z), without blank slices along `axis` between labelled ones. `spacing` is in mm."""
    filled = ids.copy()
    planes, in_plane = np.moveaxis(filled, axis, 0), np.delete(spacing, axis)
    for first, last in itertools.pairwise(np.flatnonzero(planes.any(axis=(1, 2))).tolist()):
        if last - first > 1:
            (box,) = ndimage.find_objects(planes[[first, last]].any(axis=0).view(np.uint8))
            rows, columns = (slice(max(side.start - ROOM, 0), side.stop + ROOM) for side in box)
            ends = planes[[first, last], rows, columns]
            planes[first + 1 : last, rows, columns] = _blends(ends, last - first - 1, in_plane)
    return filled
