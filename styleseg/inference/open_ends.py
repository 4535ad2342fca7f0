"""Find where an organ ends, if the atlas's slices end before it does.

Such an atlas never shows what lies beyond the organ, such as a heart's atria, so the U-Net labels that too. It is less
certain there. A scan's outermost slice is therefore taken as background if its labels are unusually uncertain.
"""

from dataclasses import dataclass

import numpy as np

OPEN_SHARE = 0.5  # An end is open if its slice has this share of the labelled area of the atlas's largest slice.
# How far the mean margin must lie below that of the scan's median slice. A later round corrects a pseudo-label.
IN_TRAINING, IN_PREDICTION = 0.08, 0.12
FEWEST_SLICES = 3  # with labels, to know what is usual


def _imaged(image: np.ndarray, axis: int) -> np.ndarray:
    """The indices of the slices that lie in a scan's field of view."""
    return np.flatnonzero([one.any() for one in np.moveaxis(image, axis, 0)])


@dataclass(frozen=True)
class OpenEnds:
    """Of the slices across `axis`. Among the `ends`, 0 is the first slice and -1 the last."""

    ends: tuple[int, ...] = ()
    axis: int = 0

    @classmethod
    def of_atlas(cls, classes: np.ndarray, image: np.ndarray, slice_axis: int | None) -> "OpenEnds":
        """Without thick slices, no end counts as open."""
        if slice_axis is None:
            return cls()
        areas = (np.moveaxis(classes, slice_axis, 0)[_imaged(image, slice_axis)] > 0).sum(axis=(1, 2))
        return cls(tuple(end for end in (0, -1) if areas[end] >= OPEN_SHARE * areas.max()), slice_axis)

    def beyond(self, classes: np.ndarray, margin: np.ndarray, image: np.ndarray, less_certain: float) -> np.ndarray:
        """Which voxels lie beyond the organ, from the U-Net's `classes` and `margin`. All three are (x, y, z)."""
        found = np.zeros(classes.shape, bool)
        if not self.ends:
            return found
        imaged, in_plane = _imaged(image, self.axis), tuple({0, 1, 2} - {self.axis})
        areas, sums = (np.sum(one, in_plane)[imaged] for one in (classes > 0, margin * (classes > 0)))
        if np.count_nonzero(areas) >= FEWEST_SLICES:
            means = sums / np.maximum(areas, 1)
            doubted = [imaged[end] for end in self.ends if means[end] < np.median(means[areas > 0]) - less_certain]
            np.moveaxis(found, self.axis, 0)[doubted] = True
        return found
