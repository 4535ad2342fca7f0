"""Teach where an organ ends, if the atlas's slices end before it does.

Such an atlas never shows what lies beyond the organ, such as a heart's atria, so the U-Net labels that too. It is less
certain there. A scan's outermost slice is therefore taken as background if a structure in it is unusually uncertain.
"""

from dataclasses import dataclass

import numpy as np

from styleseg.inference.signals import certainties

OPEN_SHARE = 0.5  # An end is open if its slice has this share of the labelled area of the atlas's largest slice.
LESS_CERTAIN = 0.12  # than the scan's usual slice, in the margin of the least certain structure
FEWEST_SLICES = 3  # with all the structures, to know what is usual


def _imaged(image: np.ndarray, axis: int) -> np.ndarray:
    """The indices of the slices that lie in a scan's field of view."""
    return np.flatnonzero([one.any() for one in np.moveaxis(image, axis, 0)])


@dataclass(frozen=True)
class OpenEnds:
    """`structures` has the classes in the atlas's slice at each open end: 0 is the first, and -1 the last."""

    structures: dict[int, np.ndarray]
    axis: int
    count: int

    @classmethod
    def of_atlas(cls, classes: np.ndarray, image: np.ndarray, slice_axis: int | None, count: int) -> "OpenEnds":
        """Without thick slices, no end counts as open."""
        if slice_axis is None:
            return cls({}, 0, count)
        slices = np.moveaxis(classes, slice_axis, 0)[_imaged(image, slice_axis)]
        areas = (slices > 0).sum(axis=(1, 2))
        ends = [end for end in (0, -1) if areas[end] >= OPEN_SHARE * areas.max()]
        return cls({end: np.unique(slices[end][slices[end] > 0]) for end in ends}, slice_axis, count)

    def beyond(self, classes: np.ndarray, margin: np.ndarray, image: np.ndarray) -> list[int]:
        """The indices of the slices that lie beyond the organ, from the U-Net's `classes` and `margin`, (x, y, z)."""
        imaged, found = _imaged(image, self.axis), []
        for end, structures in self.structures.items():
            slices = ((classes.take(at, self.axis), margin.take(at, self.axis)) for at in imaged)
            least = np.array([certainties(*pair, self.count)[structures - 1].min() for pair in slices])
            if (least > 0).sum() >= FEWEST_SLICES and least[end] < np.median(least[least > 0]) - LESS_CERTAIN:
                found.append(int(imaged[end]))
        return found
