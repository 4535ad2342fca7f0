"""Join structures that were drawn one by one into one label map."""

import numpy as np

from data_util.errors import warn


class Canvas:
    """Where structures overlap, the smaller wins: a tumour stays visible in its organ, and an organ in the body."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._order = np.zeros(shape, np.uint16)  # each voxel's structure, counted from 1 as they were painted
        self._shared = np.zeros(shape, bool)
        self._ids, self._sizes = [0], [np.inf]

    def paint(self, id_: int, voxels: np.ndarray) -> None:
        """`voxels` are the flat indices of one whole structure."""
        below = self._order.take(voxels)
        self._shared.put(voxels[below > 0], True)
        self._order.put(voxels[np.take(self._sizes, below) > len(voxels)], len(self._ids))
        self._ids.append(id_)
        self._sizes.append(len(voxels))

    def ids(self, source: str) -> np.ndarray:
        if count := np.count_nonzero(self._shared):
            warn(f"{source}: its structures overlap in {count:,} voxels. The smaller structure was kept there.")
        return np.array(self._ids, np.int32)[self._order]
