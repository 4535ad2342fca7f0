"""Find out whether an atlas has a left and a right, and which of its labels pair up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Space

NEAR, FAR = 1.0, 2.0  # distances from a mirror image, in a structure's own size: for a sure match, and for any
MOST_RATIO = 5.0  # between the volumes of a pair
MOST_LONE = 0.1  # of the labelled volume
MANY_PAIRS = 5
LEAST_CORRELATION, LEAST_OVERLAP, LEAST_OUTLINE = 0.75, 0.55, 0.93
LEAST_ON_MIDLINE = 0.8  # the Dice of a structure with its own mirror image. Most prostates have more, and hearts 0.1


def mirrored(scan: Scaled) -> Scaled:
    """The scan's mirror image, left for right, in its own RAS-ordered grid."""
    return Scaled(
        np.ascontiguousarray(scan.data[::-1]),
        scan.affine,
        scan.masked,
        tuple(one and mirrored(one) for one in scan.further),
        scan.lead,
    )


@dataclass(frozen=True)
class Pairs:
    """Each class's `opposite`. One on the midline is its own, and so is a `lone` one, on one side only."""

    opposite: tuple[int, ...]
    lone: tuple[int, ...]


@dataclass(frozen=True)
class _Likeness:
    """Each structure, in the rows, against each one's mirror image, in the columns. The background is left out.

    `distance` is between their centres, in their own size. `ratio` is the larger volume over the smaller.
    `outline` is the Dice of all structures together, and `correlation` that of the two images.
    """

    sizes: np.ndarray
    centres: np.ndarray
    distance: np.ndarray
    ratio: np.ndarray
    dice: np.ndarray
    outline: float
    correlation: float


def _likeness(space: Space, classes: np.ndarray, count: int) -> _Likeness:
    own = space.classes(classes, space.matrix)
    reflection = space.place(mirrored(space.atlas))
    other = space.classes(classes[::-1], reflection.matrix)
    sizes, centres = [], []
    for one in (own, other):
        voxels = np.nonzero(one)
        sizes.append(np.bincount(one[voxels], minlength=count)[1:] + 1e-3)
        sums = np.stack([np.bincount(one[voxels], along, count)[1:] for along in voxels], axis=1)
        centres.append(sums / sizes[-1][:, None] * space.spacing)
    reach = np.cbrt(np.prod(space.spacing)) * np.maximum(np.cbrt(sizes[0]), 0.06 * np.cbrt(own.size))
    joint = np.bincount(own.ravel().astype(np.intp) * count + other.ravel(), minlength=count**2).reshape(count, count)
    return _Likeness(
        sizes=sizes[0],
        centres=centres[0],
        distance=np.linalg.norm(centres[0][:, None] - centres[1], axis=-1) / reach[:, None],
        ratio=np.exp(np.abs(np.log(sizes[0][:, None] / sizes[1]))),
        dice=2 * joint[1:, 1:] / (sizes[0][:, None] + sizes[1]),
        outline=2 * joint[1:, 1:].sum() / (sizes[0].sum() + sizes[1].sum()),
        correlation=reflection.correlation,
    )


def _match_by_shape(likeness: _Likeness, opposite: np.ndarray, farthest: float) -> None:
    """Fill in `opposite` where it is still -1, with the cheapest matches first."""
    cost = likeness.distance + 0.5 * np.log(likeness.ratio) - likeness.dice
    cost = cost + cost.T
    near = (likeness.distance + likeness.distance.T < 2 * farthest) & (likeness.ratio < MOST_RATIO)
    for first, second in sorted(np.argwhere(np.triu(near)).tolist(), key=lambda pair: cost[pair[0], pair[1]]):
        if opposite[first] < 0 and opposite[second] < 0:
            opposite[first], opposite[second] = second, first


def left_right_pairs(
    space: Space, classes: np.ndarray, count: int, named: Sequence[tuple[int, int]] = ()
) -> Pairs | None:
    """The pairs among `count` classes, going by the atlas's `classes` on its own grid; or None if it is not symmetric.

    `named` holds the classes that are pairs by their names. A structure that only another atlas has is lone.
    """
    present = np.union1d([0], classes).tolist()
    dense = {index: at for at, index in enumerate(present)}
    named = [(dense[left], dense[right]) for left, right in named if left in dense and right in dense]
    pairs = _pairs(_likeness(space, np.searchsorted(present, classes), len(present)), named)
    if pairs is None:
        return None
    opposite = [present[pairs.opposite[dense[index]]] if index in dense else index for index in range(count)]
    lone = [index for index in range(count) if index not in dense or dense[index] in pairs.lone]
    return Pairs(tuple(opposite), tuple(lone))


def _pairs(likeness: _Likeness, named: Sequence[tuple[int, int]]) -> Pairs | None:
    """False pairs would train the network to swap sides, so most structures, and most of the volume, must pair up."""
    each, sizes = np.arange(len(likeness.sizes)), likeness.sizes
    opposite = np.full(len(each), -1)
    for left, right in np.array(named, int).reshape(-1, 2) - 1:
        apart = np.abs(likeness.centres[left] - likeness.centres[right])
        if apart[0] >= apart.max():  # side by side
            opposite[left], opposite[right] = right, left
    by_name = opposite >= 0
    _match_by_shape(likeness, opposite, NEAR)
    sure = opposite >= 0
    _match_by_shape(likeness, opposite, FAR)
    lone = opposite < 0
    opposite[lone] = each[lone]
    if sure.mean() <= 0.5 or np.average(lone, weights=sizes) > MOST_LONE:
        return None
    pairs = np.sum(sure & (opposite != each)) // 2
    # Weighted by size, since thin structures may miss their opposites altogether.
    overlap = np.average(likeness.dice[each, opposite], weights=sizes)
    # Many pairs do not line up by chance. With none, as with tissue classes, the outline or every structure must match.
    by_shape = (
        likeness.correlation > LEAST_CORRELATION
        and overlap > (LEAST_OVERLAP / 2 if pairs >= MANY_PAIRS else LEAST_OVERLAP)
        and (pairs or likeness.outline > LEAST_OUTLINE or likeness.dice.diagonal().min() > LEAST_ON_MIDLINE)
    )
    if by_shape or (by_name.mean() > 0.5 and np.average(by_name, weights=sizes) > 0.5):
        return Pairs((0, *(opposite + 1).tolist()), tuple((each[lone] + 1).tolist()))
    return None
