"""Find where an organ ends, if the atlas's slices end before it does.

Such an atlas never shows what lies beyond the organ, such as a heart's atria, so the U-Net labels that too. It is less
certain there. A scan's outermost slice is therefore taken as background if its labels are unusually uncertain.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from styleseg.inference.signals import certainties

OPEN_SHARE = 0.5  # An end is open if its slice has this share of the labelled area of the atlas's largest slice.
LESS_CERTAIN = 0.12  # than the scan's median slice
FEWEST_SLICES = 3  # with a certainty, to know what is usual

# How certain a slice is, from its classes and margins, and the classes that the atlas has at that end.
Certainty = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


def of_the_weakest(classes: np.ndarray, margin: np.ndarray, expected: np.ndarray) -> float:
    """For training. It still finds the slice once the U-Net has learned to leave out one of its structures."""
    return float(certainties(classes, margin, int(expected.max()) + 1)[expected - 1].min())


def of_all_labels(classes: np.ndarray, margin: np.ndarray, _: np.ndarray) -> float:
    """For prediction, where a certain structure must stay even if another is missing."""
    return float(margin[classes > 0].mean()) if classes.any() else 0.0


def _imaged(image: np.ndarray, axis: int) -> np.ndarray:
    """The indices of the slices that lie in a scan's field of view."""
    return np.flatnonzero([one.any() for one in np.moveaxis(image, axis, 0)])


@dataclass(frozen=True)
class OpenEnds:
    """`structures` has the classes in the atlas's slice at each open end: 0 is the first, and -1 the last."""

    structures: dict[int, np.ndarray]
    axis: int

    @classmethod
    def of_atlas(cls, classes: np.ndarray, image: np.ndarray, slice_axis: int | None) -> "OpenEnds":
        """Without thick slices, no end counts as open."""
        if slice_axis is None:
            return cls({}, 0)
        slices = np.moveaxis(classes, slice_axis, 0)[_imaged(image, slice_axis)]
        areas = (slices > 0).sum(axis=(1, 2))
        ends = [end for end in (0, -1) if areas[end] >= OPEN_SHARE * areas.max()]
        return cls({end: np.unique(slices[end][slices[end] > 0]) for end in ends}, slice_axis)

    def beyond(self, classes: np.ndarray, margin: np.ndarray, image: np.ndarray, certainty: Certainty) -> np.ndarray:
        """Which voxels lie beyond the organ, from the U-Net's `classes` and `margin`. All three are (x, y, z)."""
        found = np.zeros(classes.shape, bool)
        for end, expected in self.structures.items():
            imaged = _imaged(image, self.axis)
            each = np.array(
                [certainty(classes.take(at, self.axis), margin.take(at, self.axis), expected) for at in imaged]
            )
            if np.count_nonzero(each) >= FEWEST_SLICES and each[end] < np.median(each[each > 0]) - LESS_CERTAIN:
                np.moveaxis(found, self.axis, 0)[imaged[end]] = True
        return found
