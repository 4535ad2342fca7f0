"""Find where an organ ends, if the atlas's slices end before it does.

Such an atlas never shows what lies beyond the organ, such as a heart's atria, so the U-Net labels that too. There are
two signs of it: the U-Net is less certain there, and a structure branches, as a ventricle into an atrium and an artery.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from styleseg.inference.signals import certainties

OPEN_SHARE = 0.5  # An end is open if its slice has this share of the labelled area of the atlas's largest slice.
LESS_CERTAIN = 0.12  # than the scan's median slice
FEWEST_SLICES = 3  # with a certainty, to know what is usual
BRANCH_SHARE = 0.1  # of a structure's area in a slice, that lies outside its largest part
MOST_BRANCHED = 2  # slices. Longer branches belong to the structure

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


def _is_branched(mask: np.ndarray) -> bool:
    parts = np.bincount(ndimage.label(mask)[0].ravel(), minlength=2)[1:]
    return bool(parts.max() < (1 - BRANCH_SHARE) * parts.sum())


def _branched_end(masks: np.ndarray) -> np.ndarray:
    """The first slices of a structure, (slices, x, y), in which it is branched, if they are few."""
    first = np.flatnonzero(masks.any(axis=(1, 2)))[: MOST_BRANCHED + 1]
    return first[: next((count for count, at in enumerate(first) if not _is_branched(masks[at])), 0)]


@dataclass(frozen=True)
class OpenEnds:
    """`structures` has the classes in the atlas's slice at each open end: 0 is the first, and -1 the last.

    The `unbranched` classes are at every open end, and in one part in each of the atlas's slices.
    """

    structures: dict[int, np.ndarray]
    axis: int
    unbranched: tuple[int, ...] = ()

    @classmethod
    def of_atlas(cls, classes: np.ndarray, image: np.ndarray, slice_axis: int | None) -> "OpenEnds":
        """Without thick slices, no end counts as open."""
        if slice_axis is None:
            return cls({}, 0)
        slices = np.moveaxis(classes, slice_axis, 0)[_imaged(image, slice_axis)]
        areas = (slices > 0).sum(axis=(1, 2))
        ends = [end for end in (0, -1) if areas[end] >= OPEN_SHARE * areas.max()]
        structures = {end: np.unique(slices[end][slices[end] > 0]) for end in ends}
        at_the_ends = functools.reduce(np.intersect1d, structures.values()).tolist() if ends else []
        unbranched = tuple(index for index in at_the_ends if not any(map(_is_branched, slices == index)))
        return cls(structures, slice_axis, unbranched)

    def cleared(
        self, labels: np.ndarray, answer: tuple[np.ndarray, np.ndarray], image: np.ndarray, certainty: Certainty
    ) -> np.ndarray:
        """`labels` without what lies beyond the organ, by the U-Net's classes and margins. All are (x, y, z)."""
        labels = labels.copy() if self.structures else labels
        kept, classes, margin = (np.moveaxis(one, self.axis, 0) for one in (labels, *answer))
        for end, expected in self.structures.items():
            inwards = _imaged(image, self.axis)[:: -1 if end else 1]
            each = np.array([certainty(classes[at], margin[at], expected) for at in inwards])
            if np.count_nonzero(each) >= FEWEST_SLICES and each[0] < np.median(each[each > 0]) - LESS_CERTAIN:
                kept[inwards[0]], inwards = 0, inwards[1:]
            for index in self.unbranched:
                for at in inwards[_branched_end(classes[inwards] == index)]:
                    kept[at][kept[at] == index] = 0
        return labels
