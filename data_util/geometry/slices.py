"""Scans of thick slices. Interpolating between such slices blurs every border, so each is kept whole."""

import itertools
from collections.abc import Sequence

import numpy as np

THICK = 2.5  # times the spacing in the plane
LIKE_THICKNESS = 1.45  # slice thicknesses up to this ratio count as equal
MOST_TILT = 1.0  # the largest tilt, in slices at a grid's corner, that is dropped to keep slices whole
SAME_VIEW = 0.5  # the cosine between two stacks' normals, from which on they are one view of the body


def slice_axis_of(spacing: np.ndarray) -> int | None:
    """The axis across the slices, if they are thick."""
    _, middle, largest = np.sort(spacing)
    return int(np.argmax(spacing)) if largest >= THICK * middle else None


def matching_axes(atlas_affine: np.ndarray, scan_affine: np.ndarray) -> np.ndarray:
    """The rotation by right angles, (3, 3), from the atlas's axes to those of the scan that are most like them.

    Oblique stacks, such as a heart's short axis, lie nearest to another axis of the body in each
    person. So slices are matched with slices first.
    """
    spacings = [np.linalg.norm(affine[:3, :3], axis=0) for affine in (atlas_affine, scan_affine)]
    cosines = (scan_affine[:3, :3] / spacings[1]).T @ (atlas_affine[:3, :3] / spacings[0])
    rotations = [
        np.eye(3)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
    handedness = np.linalg.det(cosines)
    rotations = [rotation for rotation in rotations if np.linalg.det(rotation) * handedness > 0]  # never a mirror
    ours, theirs = map(slice_axis_of, spacings)
    if ours is not None and theirs is not None and abs(cosines[theirs, ours]) >= SAME_VIEW:
        rotations = [rotation for rotation in rotations if rotation[theirs, ours] * cosines[theirs, ours] > 0]
    return max(rotations, key=lambda rotation: float(np.sum(rotation * cosines)))


def on_own_slices(matrix: np.ndarray, shape: Sequence[int], axis: int, spacing: np.ndarray) -> np.ndarray:
    """Move a grid so that its slices, along `axis`, are those of a scan of `spacing`, if that changes little.

    `matrix` leads from the voxels of the grid, of `shape`, to the scan's.
    """
    own_axis = slice_axis_of(spacing)
    if own_axis is None:
        return matrix
    middle = (np.array(shape) - 1) / 2
    steps = matrix[own_axis, :3]
    tilt = np.delete(np.abs(steps) * middle, axis).sum()
    if tilt > MOST_TILT or not 1 / LIKE_THICKNESS < abs(steps[axis]) < LIKE_THICKNESS:
        return matrix
    whole = np.eye(3)[axis] * np.sign(steps[axis])
    moved = matrix.copy()
    moved[own_axis] = [*whole, np.round(matrix[own_axis, 3] + (steps - whole) @ middle)]
    return moved
