"""Where a run's first atlas has each class, on a coarse grid."""

import numpy as np

from data_util.geometry.space import Space

PRIOR_CELL = 4  # working voxels to one of the prior's
SHARES = "class_shares"


def first_atlas(count: int, is_mirrored: bool) -> list[int]:
    """The places of the first atlas and of any mirror image of it, in a run's stack of `count` volumes."""
    return [0, count // 2] if is_mirrored and count > 1 else [0]


def shares_of(stack: np.ndarray, space: Space, count: int) -> np.ndarray:
    """Each of `count` classes' share of each cell, (x, y, z, classes), over a `stack` of volumes."""
    cells = -(-np.array(space.shape) // np.where(np.arange(3) == space.slice_axis, 1, PRIOR_CELL))
    x, y, z = (np.arange(side) * n // side for side, n in zip(stack.shape[1:], cells, strict=True))
    cell = ((x[:, None, None] * cells[1] + y[:, None]) * cells[2] + z) * count
    counts = sum(np.bincount((cell + classes).ravel(), minlength=np.prod(cells) * count) for classes in stack)
    shares = np.asarray(counts, np.float32).reshape(*cells, count)
    return shares / shares.sum(-1, keepdims=True)
