"""Dice and surface distances between two label maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial
from surface_distance import lookup_tables

from data_util.labels.merge import Merge
from data_util.labels.overlap import dice

TOLERANCE = 2.0  # millimetres
ROUNDING = 1e-6  # by which a whole number of voxels may exceed a tolerance that it equals


@dataclass(frozen=True)
class Score:
    """One structure in one scan. Distances are NaN unless it is in both maps.

    `status` is "ok", "missed" (only in the truth; Dice 0) or "extra" (only in the prediction; Dice NaN).
    `surface_dice` is the share of both surfaces that lies within the tolerance of the other. The last two count voxels.
    """

    id: int
    status: str
    dice: float
    hd: float
    hd95: float
    surface_dice: float
    predicted: int
    true: int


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
) -> tuple[float, float, float]:
    """HD, HD95 and surface Dice. The first two are the larger of the two directions, with the percentile by area."""
    surfaces = [_surface(mask, spacing, areas) for mask in (a, b)]
    largest, percentile, near = [], [], 0.0
    for (points, weights), (others, _) in (surfaces, surfaces[::-1]):
        # A tree of the surface is several times faster than the package's transform of the whole box.
        apart = spatial.KDTree(others, balanced_tree=False, compact_nodes=False).query(points, workers=-1)[0]
        order = np.argsort(apart)
        at = int(np.searchsorted(np.cumsum(weights[order]) / weights.sum(), 0.95))
        largest.append(apart.max())
        percentile.append(apart[order[min(at, order.size - 1)]])
        near += weights[apart <= tolerance * (1 + ROUNDING)].sum()
    return float(max(largest)), float(max(percentile)), float(near / sum(weights.sum() for _, weights in surfaces))


def score(
    predicted: np.ndarray, true: np.ndarray, spacing: Sequence[float], tolerance: float = TOLERANCE
) -> list[Score]:
    """A score for every non-zero id in either map. Distances are in the unit of `spacing`."""
    ids = sorted({*np.unique(predicted).tolist(), *np.unique(true).tolist()} - {0})
    dense = Merge({0: 0} | {id_: index for index, id_ in enumerate(ids, start=1)})
    predicted, true = dense(predicted), dense(true)
    areas = lookup_tables.create_table_neighbour_code_to_surface_area(spacing)
    boxes = zip(*(ndimage.find_objects(labels, len(ids)) for labels in (predicted, true)), strict=True)
    scores = []
    for index, (id_, (ours, theirs)) in enumerate(zip(ids, boxes, strict=True), start=1):
        if ours is None or theirs is None:
            status, overlap = ("missed", 0.0) if ours is None else ("extra", math.nan)
            sizes = (int(np.count_nonzero(labels[ours or theirs] == index)) for labels in (predicted, true))
            scores.append(Score(id_, status, overlap, math.nan, math.nan, overlap, *sizes))
            continue
        box = tuple(slice(min(p.start, t.start), max(p.stop, t.stop)) for p, t in zip(ours, theirs, strict=True))
        a, b = predicted[box] == index, true[box] == index
        overlap = dice(a, b)
        scores.append(
            Score(id_, "ok", overlap, *_distances(a, b, spacing, areas, tolerance), int(a.sum()), int(b.sum()))
        )
    return scores
