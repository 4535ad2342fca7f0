"""The U-Net's memory grows with the working grid's voxels times the classes. These limits keep a run under 4 GiB."""

import math
from collections.abc import Sequence

LARGE, MOST = 300_000_000, 600_000_000  # voxels times classes
FINEST_VOXELS = 10_000_000  # of a working grid that is made finer than usual


def is_large(shape: Sequence[int], classes: int) -> bool:
    """A large run segments one scan at a time, and keeps no copies of its prior."""
    return math.prod(shape) * classes > LARGE


def most_voxels(classes: int) -> int:
    return MOST // classes


def fitting_voxels(classes: int) -> int:
    """A value for `max_voxels` that stays under `most_voxels`, although a grid's sides are rounded up."""
    return round(0.85 * most_voxels(classes))
