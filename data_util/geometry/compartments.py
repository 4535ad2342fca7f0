"""Move a label's border from the middle of an even tissue to the edges around it.

Each structure's mask is averaged along paths that cross no edge in the image. A tissue that lies mostly inside the
mask joins the structure, and one that lies mostly outside leaves it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from data_util.geometry.boxes import widened

REACHES = 3.0, 1.0  # over which a mask may be averaged, as multiples of its structure's thickness
LEAST_KEPT = 0.955  # the Dice of an atlas's structure with its averaged mask. Below this, it has too few edges
EDGE = 0.05  # the step in intensity between two voxels, on the scale of 0 to 1, that counts as one whole reach
NOISE_SIGMA = 0.6  # voxels


def thicknesses(classes: np.ndarray, spacing: np.ndarray, count: int = 0) -> np.ndarray:
    """For at least `count` classes, the volume over half the surface, in mm. It is 0 for an absent class."""
    count = max(count, int(classes.max()) + 1)
    surface = np.zeros(count)
    for axis, step in enumerate(spacing):
        along = np.moveaxis(classes, axis, 0)
        border = along[1:] != along[:-1]
        surface += sum(np.bincount(side[border], minlength=count) for side in (along[1:], along[:-1])) / step
    return 2 * np.bincount(classes.ravel(), minlength=count) / np.maximum(surface, 1e-9)


def _averaged(values: np.ndarray, distances: list[np.ndarray]) -> np.ndarray:
    """A recursive filter (Gastal and Oliveira 2011). For each axis, `distances` lie between its neighbouring voxels."""
    for decay in (1, 2):
        for axis, distance in enumerate(distances):
            weights = np.ascontiguousarray(np.moveaxis(np.exp(-decay * distance), axis, 0))
            lines = np.moveaxis(values, axis, 0)
            own = np.stack([lines, np.ones_like(lines)], axis=1)  # The ones add up to the sum of the weights.
            forward, backward = own.copy(), own.copy()
            for at in range(1, len(own)):
                forward[at] += weights[at - 1] * forward[at - 1]
                backward[-1 - at] += weights[-at] * backward[-at]
            total = forward + backward - own
            values = np.moveaxis(total[:, 0] / total[:, 1], 0, axis)
    return values


@dataclass(frozen=True)
class Compartments:
    """`reaches` has each class's reach in mm, or 0 to leave it as it is, and `sizes` its voxels in the atlas.

    Voxels are `spacing` mm apart.
    """

    reaches: np.ndarray
    sizes: np.ndarray
    spacing: np.ndarray
    slice_axis: int | None

    @classmethod
    def of_atlas(
        cls, classes: np.ndarray, image: np.ndarray, spacing: np.ndarray, slice_axis: int | None, count: int
    ) -> "Compartments":
        """Each of the `count` classes gets the longest reach that leaves its true labels almost unchanged."""
        thick, sizes = thicknesses(classes, spacing, count), np.bincount(classes.ravel(), minlength=count)
        reaches = np.zeros(count)
        for multiple in REACHES:
            moved = cls(multiple * thick, sizes, spacing, slice_axis)(classes, image)
            both, found = (np.bincount(one, minlength=count) for one in (moved[moved == classes], moved.ravel()))
            is_kept = 2 * both >= LEAST_KEPT * (sizes + found)
            reaches = np.where((reaches == 0) & is_kept, multiple * thick, reaches)
        return cls(reaches, sizes, spacing, slice_axis)

    @property
    def unmoved(self) -> np.ndarray:
        """The `sizes` of the classes that have too few edges to be moved, and 0 for the others."""
        return self.sizes * (self.reaches == 0)

    def __call__(self, classes: np.ndarray, image: np.ndarray) -> np.ndarray:
        """`classes` are (x, y, z), and `image` may have contrasts along a fourth axis."""
        sigmas = [*(NOISE_SIGMA * (np.arange(3) != self.slice_axis)), 0]
        smooth = ndimage.gaussian_filter(np.float32(image).reshape(*classes.shape, -1), sigmas)
        moves = self.reaches[classes] > 0
        result, best = np.where(moves, 0, classes), np.where(moves | (classes == 0), np.float32(0.5), np.float32(2))
        for index, tight in enumerate(ndimage.find_objects(classes), start=1):
            if tight is None or not (reach := self.reaches[index]):
                continue
            room = (1.5 * reach / self.spacing).astype(int) + 1
            box = widened(tight, room)
            distances = [
                np.float32(step / reach) + np.sum((np.diff(smooth[box], axis=axis) / EDGE) ** 2, axis=-1)
                for axis, step in enumerate(self.spacing)
            ]
            share = _averaged((classes[box] == index).astype(np.float32), distances)
            wins = share > best[box]
            result[box][wins], best[box][wins] = index, share[wins]
        return result
