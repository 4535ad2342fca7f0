"""Labels that cover only a part of their scan: the rest has the ignore id, or is blank slices between drawn ones."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from data_util.errors import warn

IGNORE = "ignore"  # nnU-Net's name for the id of voxels that nobody has labelled
FEWEST_SLICES = 3
ALONE = 0.6  # of the drawn slices, at least, have no drawn neighbour
ALIKE = 0.3  # the overlap from one drawn slice to the next, at least, in the median. Scattered lesions have none


def ignore_id(names: Mapping[int, str]) -> int | None:
    return next((id_ for id_, name in names.items() if id_ and name.casefold() == IGNORE), None)


def drawn_slices(ids: np.ndarray, source: str) -> np.ndarray | None:
    """If only some slices are labelled, the voxels that count: those slices, and all that is well beyond them."""
    for axis in range(3):
        planes = np.moveaxis(ids, axis, 0) > 0
        drawn = np.flatnonzero(planes.any(axis=(1, 2)))
        gaps = np.diff(drawn)
        if len(drawn) < FEWEST_SLICES or np.mean(np.append(gaps > 1, True) & np.append(True, gaps > 1)) < ALONE:
            continue
        these, following = planes[drawn[:-1]], planes[drawn[1:]]
        smaller = np.minimum(these.sum(axis=(1, 2)), following.sum(axis=(1, 2)))
        if np.median((these & following).sum(axis=(1, 2)) / smaller) < ALIKE:
            continue
        gap = int(np.median(gaps))
        every = {2: "every second slice", 3: "every third slice"}.get(gap, f"about one slice in {gap}")
        warn(
            f"{source} is labelled on only {every} ({len(drawn)} of {drawn[-1] - drawn[0] + 1} slices). The blank "
            "slices between the labelled slices count as unlabelled, not as background."
        )
        known = np.ones(ids.shape, bool)
        along = np.moveaxis(known, axis, 0)
        along[max(drawn[0] - gap + 1, 0) : drawn[-1] + gap] = False
        along[drawn] = True
        return known
    return None


def known_voxels(ids: np.ndarray, ignore: int | None, source: str) -> np.ndarray | None:
    """The voxels that a person has labelled, if only as background; or None if that is all of them."""
    if ignore is not None and (ids == ignore).any():
        return ids != ignore
    return drawn_slices(ids, source)


def filled_in(classes: np.ndarray, known: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Each voxel that is not `known` takes the class of the nearest one that is."""
    nearest = ndimage.distance_transform_edt(~known, spacing, return_distances=False, return_indices=True)
    return classes[tuple(nearest)]
