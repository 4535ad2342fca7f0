"""Between a mask in a plane and the polygons around it. Points are (n, 2), in pixels, whose centres are whole."""

import contourpy
import numpy as np

MOST_CROSSINGS = 20_000_000  # of a polygon with the lines of pixels


def filled(polygon: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels whose centres lie inside, by the even-odd rule. Each edge switches the pixels beyond it."""
    start, end = polygon, np.roll(polygon, -1, axis=0)
    first, last = np.clip(np.ceil(np.sort([start[:, 0], end[:, 0]], axis=0)), 0, shape[0]).astype(int)
    counts = last - first
    if counts.sum() > MOST_CROSSINGS:
        raise ValueError("a contour crosses the image too often")
    edge = np.repeat(np.arange(len(polygon)), counts)
    line = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    along = (line - start[edge, 0]) / (end[edge, 0] - start[edge, 0])
    crossing = np.clip(np.ceil(start[edge, 1] + along * (end[edge, 1] - start[edge, 1])), 0, shape[1]).astype(int)
    switches = np.zeros((shape[0], shape[1] + 1), np.uint8)
    np.bitwise_xor.at(switches, (line, crossing), 1)
    return np.bitwise_xor.accumulate(switches, axis=1)[:, :-1].astype(bool)


def _with_hole(outer: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Join a hole to its polygon by a channel of no width, straight up from its top, between two lines of pixels."""
    middles = (hole + np.roll(hole, -1, axis=0)) / 2
    sloped = np.flatnonzero(middles[:, 0] % 0.5)  # These lie a quarter of a pixel off every corner.
    top = sloped[middles[sloped, 1].argmax()]
    door, start, end = middles[top], outer, np.roll(outer, -1, axis=0)
    edges = np.flatnonzero((start[:, 0] <= door[0]) != (end[:, 0] <= door[0]))
    along = (door[0] - start[edges, 0]) / (end[edges, 0] - start[edges, 0])
    heights = start[edges, 1] + along * (end[edges, 1] - start[edges, 1])
    nearest = np.where(heights > door[1], heights, np.inf).argmin()
    gate, after = [door[0], heights[nearest]], edges[nearest] + 1
    return np.vstack([outer[:after], gate, door, np.roll(hole, -top - 1, axis=0), door, gate, outer[after:]])


def outlines(mask: np.ndarray) -> list[np.ndarray]:
    """One polygon for each piece, halfway between the pixels inside and outside.

    Programs differ on what a polygon within another means, so holes are cut as keyholes.
    """
    contours = contourpy.contour_generator(z=np.pad(mask, 1).T.astype(float), fill_type="OuterOffset")
    polygons = []
    for points, offsets in zip(*contours.filled(0.5, 1.5), strict=True):  # type: ignore[call-overload]
        outer, *holes = (ring[:-1] - 1 for ring in np.split(points, offsets[1:-1]))
        for hole in sorted(holes, key=lambda ring: -ring[:, 1].max()):
            outer = _with_hole(outer, hole)
        polygons.append(outer)
    return polygons
