"""Estimate each structure's Dice without true labels. benchmarks/estimate.py fits the weights and the intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from styleseg.inference.signals import certainties, is_checked_by_warping, overlaps, summarise
from styleseg.run.estimated import SCAN_KEY, structure_key

WEIGHTS = np.array([-1.42, -0.362, 2.325, -0.501, -0.153, -0.683])  # of a logistic regression on the `features`
_KEPT = "certainty", "aligned", "warped", "shifted", "edges"  # of the `Evidence`, in a run's typical signals


def _sample(slice_axis: int | None) -> tuple[slice, ...]:
    """Every other voxel, to save time, but every thick slice."""
    return tuple(slice(None, None, 1 if axis == slice_axis else 2) for axis in range(3))


def edge_strengths(classes: np.ndarray, image: np.ndarray, count: int, slice_axis: int | None) -> np.ndarray:
    """The log of the mean step in intensity across each structure's border, over that inside it, (count - 1,).

    `classes` is (x, y, z), and the `image` may have contrasts along a fourth axis. Steps between thick slices are
    left out.
    """
    some = _sample(slice_axis)
    classes, image = classes[some].astype(int), image.reshape(*classes.shape, -1)[some].astype(np.float32)
    sums, numbers = np.zeros((2, 2 * count))
    for axis in {0, 1, 2} - {slice_axis}:
        along = np.moveaxis(classes, axis, 0)
        steps = np.abs(np.diff(np.moveaxis(image, axis, 0), axis=0)).mean(axis=-1).ravel()
        for side in along[1:], along[:-1]:
            kinds = (side + count * (along[1:] != along[:-1])).ravel()
            sums += np.bincount(kinds, steps, 2 * count)
            numbers += np.bincount(kinds, minlength=2 * count)
    inside, across = np.log(sums / np.maximum(numbers, 1) + 1e-3).reshape(2, count)[:, 1:]
    return across - inside


class Evidence(NamedTuple):
    """For each structure of one scan, (structures,).

    `around` is the U-Net's doubt just outside the structure, over its volume. `certainty` is its mean margin, or 0 if
    it was not found. `aligned` and `warped` are its Dice with the atlas, before and after registration.

    Only training scans get the last two. `shifted` is the Dice with the U-Net's answer to a shifted image, and `edges`
    is by how much the `edge_strengths` exceed those in the atlas.
    """

    around: np.ndarray
    certainty: np.ndarray
    aligned: np.ndarray
    warped: np.ndarray | None = None
    shifted: np.ndarray | None = None
    edges: np.ndarray | None = None

    @classmethod
    def of(
        cls, classes: np.ndarray, margin: np.ndarray, atlas: np.ndarray, count: int, slice_axis: int | None
    ) -> "Evidence":
        """From three volumes of the working space."""
        in_plane, some = np.arange(3) != slice_axis, _sample(slice_axis)
        classes, margin = np.ascontiguousarray(classes[some]), margin[some]
        nearest = ndimage.maximum_filter(classes, 1 + 2 * in_plane)
        outside = (classes == 0) & (nearest > 0)
        doubt = np.bincount(nearest[outside], 1 - margin[outside], count)[1:]
        around = (doubt + 0.2) / (np.bincount(classes.ravel(), minlength=count)[1:] + 0.2)
        return cls(around, certainties(classes, margin, count), np.nan_to_num(overlaps(classes, atlas[some], count)))


def usual_evidence(training_scans: Sequence[Evidence]) -> dict[str, list[float]]:
    """As typical signals, to keep with the run. There are none unless the scans were registered and shifted."""
    complete = [one for one in training_scans if one.warped is not None and one.shifted is not None]
    return summarise(
        [{_key(sign, at): value for sign in _KEPT for at, value in enumerate(getattr(one, sign))} for one in complete]
    )


def _key(sign: str, at: int) -> str:
    return f"{sign} of class {at + 1}"


def features(scan: Evidence, typical: Mapping[str, Sequence[float]]) -> np.ndarray:
    """(structures, features)."""
    certainty, aligned, warped, shifted, edges = (
        np.array([typical[_key(sign, at)][0] for at in range(len(scan.around))]) for sign in _KEPT
    )
    if scan.warped is not None and is_checked_by_warping(typical):  # and not just because a warp is to be saved
        agreement = scan.warped
    else:
        agreement = np.clip(warped + scan.aligned - aligned, 0, 1)
    # Doubt has another scale in each U-Net, so it is compared with that in the training scans.
    unusual_doubt = np.log((1.01 - scan.certainty) / (1.01 - certainty)).mean()
    # Self-training makes the U-Net certain even of borders that the training scans hardly show.
    faintness = np.maximum(-edges, 0)
    signs = np.log(scan.around + 0.005), agreement, unusual_doubt, np.log(1.01 - shifted), faintness
    return np.stack(np.broadcast_arrays(1, *signs), axis=1)


def can_estimate(typical: Mapping[str, object]) -> bool:
    return _key(_KEPT[-1], 0) in typical


def estimates(scan: Evidence, typical: Mapping[str, Sequence[float]], ids: Sequence[int]) -> dict[str, float]:
    """As signals: one for each of the structures' `ids`, and their mean. A structure that was not found gets 0."""
    each = special.expit(features(scan, typical) @ WEIGHTS) * (scan.certainty > 0)
    return {SCAN_KEY: round(float(each.mean()), 3)} | dict(
        zip(map(structure_key, ids), each.round(3).tolist(), strict=True)
    )
