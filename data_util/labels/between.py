"""Fill each structure between the slices that it was drawn on, by its shape and by the image.

A voxel's score for a structure is its depth inside the interpolated outline, in pixels. The outline is moved with the
image, and the score is raised where the intensity is like that inside the structure nearby.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from data_util.labels.slice_image import Box, Slices
from data_util.labels.slice_shapes import depth, rounded, tubes_between, vanished

ROOM = 6  # pixels around a structure
BEND, FLOW, EVIDENCE = 0.6, 0.6, 1.0  # the weights of the neighbouring slices' curve, the motion and the intensities
SMOOTHING, MOST_OVERSHOOT = 0.6, 0.5  # pixels
MOST_ABSENT = 0.3  # of the structures that a slice should have, for it to count as drawn in full
LONGEST_TAPER = 1.5  # times the usual gap between slices
CORE = 0.5  # the least score on the line that joins a thin structure's sections


def _box(mask: np.ndarray) -> Box:
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    return tuple(slice(max(side.start - ROOM, 0), side.stop + ROOM) for side in box)


class _Structure:
    """`masks` has its drawn slices, by index. `ends` are slices before and after those, which it does not reach."""

    def __init__(self, masks: dict[int, np.ndarray], ends: Sequence[int], image: Slices, spacing: np.ndarray) -> None:
        self.box = _box(np.logical_or.reduce(list(masks.values())))
        self._masks, self._image, self._spacing = {at: mask[self.box] for at, mask in masks.items()}, image, spacing
        self._keys = sorted([*masks, *ends])
        self._plain = {at: depth(mask, spacing) for at, mask in self._masks.items()}
        self._usual = float(np.mean([one.max() for one in self._plain.values()]))
        self._depths = functools.lru_cache(4)(lambda at: rounded(self._plain[at], self._usual))

    def gaps(self) -> Iterator[tuple[int, int]]:
        return ((first, last) for first, last in itertools.pairwise(self._keys) if last - first > 1)

    def _bulge(self, first: int, last: int, shares: np.ndarray) -> np.ndarray | float:
        """How far the outline curves out in a gap, by its second derivative over the drawn slices before and after."""
        at, bends = self._keys.index(first), []
        for keys in (self._keys[max(at - 1, 0) : at + 2], self._keys[at : at + 3]):
            if len(keys) == 3 and all(key in self._masks for key in keys):
                before, after = ((self._depths(b) - self._depths(a)) / (b - a) for a, b in itertools.pairwise(keys))
                bends.append(2 * (after - before) / (keys[2] - keys[0]))
        if not bends:
            return 0.0
        weights = (shares * (1 - shares))[:, None, None]
        # An abrupt change next door, such as a structure's end, must not carry the outline past both drawn ones.
        most = weights * (np.abs(self._depths(last) - self._depths(first)) + 4 * MOST_OVERSHOOT)
        return np.clip(-BEND * weights * (last - first) ** 2 / 2 * np.mean(bends, axis=0), -most, most)

    def _shape(self, ends: list[np.ndarray], first: int, last: int, shares: np.ndarray) -> np.ndarray:
        """Interpolate between the depth maps of the two `ends`."""
        weights = shares[:, None, None]
        forward = np.array(list(self._image.carried(ends[0], self.box, first, last)))
        backward = np.array(list(self._image.carried(ends[1], self.box, last, first)))[::-1]
        still, moved = (1 - weights) * ends[0] + weights * ends[1], (1 - weights) * forward + weights * backward
        return (1 - FLOW) * still + FLOW * moved

    def scores(self, first: int, last: int) -> np.ndarray:
        """For the slices between two, in the structure's box."""
        blank, gap = np.zeros_like(next(iter(self._masks.values()))), last - first
        masks = np.array([self._masks.get(at, blank) for at in (first, last)])
        shares = self._image.shares(ndimage.binary_dilation(masks.any(axis=0), iterations=3), self.box, first, last)
        tubes, rest = tubes_between(masks[0], masks[1], gap, self._spacing), masks.copy()
        for tube in tubes:
            rest &= ~np.array([tube.first, tube.last])
        parts = [np.array([tube.depths(step / gap) for step in range(1, gap)]) for tube in tubes]
        if rest.any():
            ends = {
                at: rounded(depth(mask, self._spacing), self._usual) if tubes else self._depths(at)
                for at, mask in zip((first, last), rest, strict=True)
                if mask.any()
            }
            shape = self._shape(
                [ends.get(at, vanished(*list(ends.values())[:1])) for at in (first, last)], first, last, shares
            )
            parts.append(shape if tubes else shape + self._bulge(first, last, shares))
        scores = np.max(parts, axis=0) + EVIDENCE * self._image.evidence(masks, self.box, first, last)
        scores = ndimage.gaussian_filter(scores, (0, SMOOTHING, SMOOTHING))
        for step, row, column in (voxel for tube in tubes for voxel in tube.core(gap)):
            scores[step - 1, row, column] = max(scores[step - 1, row, column], CORE)
        # Intensities alone may raise an island, which touches neither drawn slice.
        pieces, _ = ndimage.label(np.concatenate([masks[:1], scores > 0, masks[1:]]), np.ones((3, 3, 3)))
        return np.where(np.isin(pieces[1:-1], [0, *np.unique(pieces[[0, -1]])]), scores, 0)


def _full_slices(drawn: dict[int, list[int]]) -> list[int]:
    """The slices on which about all structures were drawn. Only there does a blank mean that a structure is absent."""
    full = []
    for at in sorted({at for slices in drawn.values() for at in slices}):
        expected = [at in slices for slices in drawn.values() if slices[0] <= at <= slices[-1]]
        if expected.count(False) <= MOST_ABSENT * len(expected):
            full.append(at)
    return full


def _neighbours(drawn: dict[int, list[int]], full: list[int]) -> list[tuple[int, int]]:
    """The pairs of full slices that show one part of the body: with mostly the same structures, or close together."""
    gaps = [last - first for slices in drawn.values() for first, last in itertools.pairwise(slices)]
    usual, pairs = np.median(gaps or [0]), []
    for first, last in itertools.pairwise(full):
        ours, theirs = ({id_ for id_, slices in drawn.items() if at in slices} for at in (first, last))
        if 2 * len(ours & theirs) >= len(ours | theirs) or last - first <= LONGEST_TAPER * usual:
            pairs.append((first, last))
    return pairs


def _ends(slices: list[int], neighbours: list[tuple[int, int]]) -> list[int]:
    """The slices next to a structure's first and last, towards which it tapers."""
    return [a for a, b in neighbours if b == slices[0]] + [b for a, b in neighbours if a == slices[-1]]


def interpolated(ids: np.ndarray, image: np.ndarray, axis: int, spacing: np.ndarray) -> np.ndarray:
    """A copy of `ids`, (x, y, z), filled along `axis`. No labelled voxel changes. `spacing` is in mm."""
    filled = ids.copy()
    if not ids.any():
        return filled
    whole = np.moveaxis(filled, axis, 0)
    box = (slice(None), *_box(whole.max(axis=0) > 0))
    planes, sides = whole[box], np.delete(spacing, axis)
    drawn: dict[int, list[int]] = {}
    for at, plane in enumerate(planes):
        for id_ in np.unique(plane[plane > 0]).tolist():
            drawn.setdefault(id_, []).append(at)
    slices, full = Slices(np.moveaxis(image, axis, 0)[box], planes.max(axis=(1, 2)) > 0), _full_slices(drawn)
    neighbours = _neighbours(drawn, full)
    structure = functools.partial(_Structure, image=slices, spacing=sides / sides.min())
    structures = {
        id_: structure({at: planes[at] == id_ for at in own}, _ends(own, neighbours)) for id_, own in drawn.items()
    }
    if len(drawn) > 1 and neighbours:  # All of them as one, so that no crack opens between two neighbours.
        structures[0] = structure({at: planes[at] > 0 for at in full}, [])
    best, winner = np.full(planes.shape, -np.inf, np.float32), np.zeros_like(planes)
    among_them = np.zeros(planes.shape, bool)
    gaps = [(*gap, id_) for id_, one in structures.items() for gap in one.gaps() if id_ or gap in neighbours]
    for first, last, id_ in sorted(gaps):
        scores, part = structures[id_].scores(first, last), (slice(first + 1, last), *structures[id_].box)
        if not id_:
            among_them[part] = scores > 0
        else:
            winner[part][scores > best[part]] = id_
            best[part] = np.maximum(best[part], scores)
    among_them[[at for own in drawn.values() for at in own]] = False  # There, a blank beside an outline was meant.
    wanted = ((best > 0) | among_them) & (planes == 0)
    planes[wanted] = winner[wanted]
    return filled
