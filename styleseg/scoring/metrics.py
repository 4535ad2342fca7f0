"""Dice and surface distances between two label maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial
from surface_distance import lookup_tables

from data_util.labels.merge import Merge
from data_util.labels.overlap import dice

TOLERANCE, TOLERANCE_VOXELS = 2.0, 2  # of surface Dice by default: so many voxels, but at most so many millimetres
ROUNDING = 1e-6  # by which a whole number of voxels may exceed a tolerance that it equals


@dataclass(frozen=True)
class Score:
    """One structure in one scan. `predicted` and `true` count voxels.

    `status` is "ok", "missed" (only in the truth) or "extra" (only in the prediction, with every score NaN). A missed
    structure has the worst scores: no overlap, and the scan's diagonal as its distances. `surface_dice` is the share of
    both surfaces that lies within the tolerance of the other, and `mean_distance` is the mean over both surfaces.
    """

    id: int
    status: str
    dice: float
    hd: float
    hd95: float
    surface_dice: float
    predicted: int
    true: int
    mean_distance: float
    iou: float
    precision: float
    recall: float


def usual_tolerance(spacing: Sequence[float]) -> float:
    """Thick slices do not count, as the median side is that of a pixel."""
    return min(float(f"{TOLERANCE_VOXELS * np.median(spacing):.3g}"), TOLERANCE)


def _surface(mask: np.ndarray, spacing: Sequence[float], areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position and area of each marching-cubes surface element, as the surface-distance package defines them."""
    padded = np.pad(mask, 1).astype(np.uint8)
    codes: np.ndarray = np.zeros(np.add(mask.shape, 1), np.uint8)
    for (i, j, k), bit in np.ndenumerate(lookup_tables.ENCODE_NEIGHBOURHOOD_3D_KERNEL):
        codes += np.uint8(bit) * padded[i : i + codes.shape[0], j : j + codes.shape[1], k : k + codes.shape[2]]
    border = (codes != 0) & (codes != 255)
    return np.argwhere(border) * spacing, areas[codes[border]]


def _distances(
    a: np.ndarray, b: np.ndarray, spacing: Sequence[float], areas: np.ndarray, tolerance: float
) -> tuple[float, float, float, float]:
    """HD, HD95, surface Dice and the mean distance. The first two are the larger of the two directions, by area."""
    surfaces = [_surface(mask, spacing, areas) for mask in (a, b)]
    largest, percentile, near, summed = [], [], 0.0, 0.0
    for (points, weights), (others, _) in (surfaces, surfaces[::-1]):
        # A tree of the surface is several times faster than the package's transform of the whole box.
        apart = spatial.KDTree(others, balanced_tree=False, compact_nodes=False).query(points, workers=-1)[0]
        order = np.argsort(apart)
        at = int(np.searchsorted(np.cumsum(weights[order]) / weights.sum(), 0.95))
        largest.append(apart.max())
        percentile.append(apart[order[min(at, order.size - 1)]])
        near += weights[apart <= tolerance * (1 + ROUNDING)].sum()
        summed += weights @ apart
    area = sum(weights.sum() for _, weights in surfaces)
    return float(max(largest)), float(max(percentile)), float(near / area), float(summed / area)


def score(
    predicted: np.ndarray, true: np.ndarray, spacing: Sequence[float], tolerance: float = TOLERANCE
) -> list[Score]:
    """A score for every non-zero id in either map. Distances are in the unit of `spacing`."""
    ids = sorted({*np.unique(predicted).tolist(), *np.unique(true).tolist()} - {0})
    dense = Merge({0: 0} | {id_: index for index, id_ in enumerate(ids, start=1)})
    predicted, true = dense(predicted), dense(true)
    areas = lookup_tables.create_table_neighbour_code_to_surface_area(spacing)
    boxes = zip(*(ndimage.find_objects(labels, len(ids)) for labels in (predicted, true)), strict=True)
    scores, diagonal = [], float(np.linalg.norm(np.multiply(true.shape, spacing)))
    for index, (id_, (ours, theirs)) in enumerate(zip(ids, boxes, strict=True), start=1):
        if ours is None or theirs is None:
            status, overlap, far = ("missed", 0.0, diagonal) if ours is None else ("extra", math.nan, math.nan)
            found, drawn = (int(np.count_nonzero(labels[ours or theirs] == index)) for labels in (predicted, true))
            scores.append(Score(id_, status, overlap, far, far, overlap, found, drawn, far, overlap, overlap, overlap))
            continue
        box = tuple(slice(min(p.start, t.start), max(p.stop, t.stop)) for p, t in zip(ours, theirs, strict=True))
        a, b = predicted[box] == index, true[box] == index
        found, drawn, both = (int(np.count_nonzero(one)) for one in (a, b, a & b))
        hd, hd95, near, mean = _distances(a, b, spacing, areas, tolerance)
        shares = both / (found + drawn - both), both / found, both / drawn
        scores.append(Score(id_, "ok", dice(a, b), hd, hd95, near, found, drawn, mean, *shares))
    return scores
