"""Where a run's atlases have each class, on a coarse grid."""

import numpy as np

from styleseg.run.folder import Run

PRIOR_CELL = 4  # working voxels to one of the prior's
SHARES = "class_shares"  # A packed model has this array, in place of the further atlases that it came from.


def class_shares(run: Run) -> np.ndarray:
    """Each class's share of each cell, (x, y, z, classes), over all atlases."""
    if run.has_array(SHARES):
        return np.array(run.array(SHARES))
    stack, count = run.array("classes"), len(run.table)
    cells = -(-np.array(run.space.shape) // np.where(np.arange(3) == run.space.slice_axis, 1, PRIOR_CELL))
    x, y, z = (np.arange(side) * n // side for side, n in zip(stack.shape[1:], cells, strict=True))
    cell = ((x[:, None, None] * cells[1] + y[:, None]) * cells[2] + z) * count
    counts = sum(np.bincount((cell + classes).ravel(), minlength=np.prod(cells) * count) for classes in stack)
    shares = np.asarray(counts, np.float32).reshape(*cells, count)
    return shares / shares.sum(-1, keepdims=True)
