"""Boxes of voxels, as tuples of slices."""

import numpy as np

Box = tuple[slice, ...]


def widened(box: Box, room: int | np.ndarray) -> Box:
    """By `room` voxels on each side, which may differ by axis. It may reach past an array's end, as a slice may."""
    rooms = np.broadcast_to(room, len(box)).tolist()
    return tuple(slice(max(side.start - by, 0), side.stop + by) for side, by in zip(box, rooms, strict=True))
