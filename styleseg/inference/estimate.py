"""Estimate each structure's Dice without true labels. benchmarks/estimate.py fits the weights and the intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from styleseg.inference.signals import certainties, overlaps
from styleseg.run.estimated import SCAN_KEY, structure_key

WEIGHTS = np.array([-1.525, -0.506, -0.407, 1.193, 3.738])  # of a logistic regression on the `features`
_USUAL = "usual overlaps of class {}"  # in a run's typical signals


class Evidence(NamedTuple):
    """For each structure of one scan, (structures,).

    `around` is the U-Net's doubt just outside the structure, over its volume. `certainty` is its mean margin, or 0 if
    it was not found. `aligned` and `warped` are its Dice with the atlas, before and after registration.
    """

    around: np.ndarray
    certainty: np.ndarray
    aligned: np.ndarray
    warped: np.ndarray | None = None

    @classmethod
    def of(
        cls, classes: np.ndarray, margin: np.ndarray, atlas: np.ndarray, count: int, slice_axis: int | None
    ) -> "Evidence":
        """From three volumes of the working space. To save time, it takes every other voxel, but every thick slice."""
        in_plane = np.arange(3) != slice_axis
        some = tuple(slice(None, None, step) for step in 1 + in_plane)
        classes, margin = np.ascontiguousarray(classes[some]), margin[some]
        nearest = ndimage.maximum_filter(classes, 1 + 2 * in_plane)
        outside = (classes == 0) & (nearest > 0)
        doubt = np.bincount(nearest[outside], 1 - margin[outside], count)[1:]
        around = (doubt + 0.2) / (np.bincount(classes.ravel(), minlength=count)[1:] + 0.2)
        return cls(around, certainties(classes, margin, count), np.nan_to_num(overlaps(classes, atlas[some], count)))


def usual_overlaps(training_scans: Sequence[Evidence]) -> dict[str, list[float]]:
    """Each structure's median `aligned` and `warped`, to keep with the run. Predict need not register for them."""
    pairs = [np.stack([one.aligned, one.warped], axis=1) for one in training_scans if one.warped is not None]
    medians = np.median(pairs, axis=0).tolist() if pairs else []
    return {_USUAL.format(index): pair for index, pair in enumerate(medians, start=1)}


def features(scan: Evidence, typical: Mapping[str, Sequence[float]]) -> np.ndarray:
    """(structures, features)."""
    aligned, warped = np.array([typical[_USUAL.format(index + 1)] for index in range(len(scan.around))]).T
    whole_scan = np.log(1.01 - scan.certainty).mean()
    displaced = np.minimum(scan.aligned - aligned, 0)
    return np.stack(np.broadcast_arrays(1, np.log(scan.around + 0.005), whole_scan, warped, displaced), axis=1)


def can_estimate(typical: Mapping[str, object]) -> bool:
    return _USUAL.format(1) in typical


def estimates(scan: Evidence, typical: Mapping[str, Sequence[float]], ids: Sequence[int]) -> dict[str, float]:
    """As signals: one for each of the structures' `ids`, and their mean. A structure that was not found gets 0."""
    each = special.expit(features(scan, typical) @ WEIGHTS) * (scan.certainty > 0)
    return {SCAN_KEY: round(float(each.mean()), 3)} | dict(
        zip(map(structure_key, ids), each.round(3).tolist(), strict=True)
    )
