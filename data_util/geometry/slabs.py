"""Fill a scan's slices from masks that were drawn on other planes. Heights are in the scan's slices."""

import numpy as np
from scipy import ndimage

NEXT = 1.5  # gaps up to this ratio count as equal
MOST_ERROR = 0.03  # of a structure's volume, that filling whole slices may make


def bridged(heights: np.ndarray, masks: np.ndarray, finest: float) -> np.ndarray:
    """Whether a structure runs on through each gap between its rising `heights`, or comes in two parts there.

    The structure is continuous where the gap is the `finest` in its file or in a regular run, and the `masks` meet.
    """
    gaps = np.diff(heights)
    alike = np.abs(np.diff(gaps)) < 0.1 * gaps[1:]
    regular = np.append(alike, False) | np.append(False, alike) if gaps.size else np.zeros(0, bool)
    meet = (masks[1:] & masks[:-1]).any(axis=(1, 2))
    return (gaps <= NEXT) | ((regular | (gaps <= NEXT * finest)) & meet)


def _slabs(heights: np.ndarray, bridges: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """The bottom and the top of what each plane stands for: halfway to the next, and at an end as far outwards."""
    inner = np.where(bridges, np.diff(heights), np.nan)
    below, above = np.append(np.nan, inner), np.append(inner, np.nan)
    below, above = np.where(np.isnan(below), above, below), np.where(np.isnan(above), below, above)
    return heights - np.nan_to_num(below, nan=pitch) / 2, heights + np.nan_to_num(above, nan=pitch) / 2


def filled_slices(heights: np.ndarray, masks: np.ndarray, bridges: np.ndarray, pitch: float, count: int) -> np.ndarray:
    """From `masks`, (planes, x, y), to (`count` slices, x, y) of the same volume. A lone plane is `pitch` thick."""
    (bottom, top), middles = _slabs(heights, bridges, pitch), np.arange(count)[:, None]
    shares = np.clip(np.minimum(top, middles + 0.5) - np.maximum(bottom, middles - 0.5), 0, 1).round(2)
    nearest = (bottom <= middles + 1e-3) & (middles + 1e-3 < top)
    volume = round(float(shares.sum(axis=0) @ masks.sum(axis=(1, 2))))
    # Each voxel's share within the structure, in which the nearest plane decides between equals.
    claims = np.tensordot((shares + 1e-3 * nearest).astype(np.float32), masks, 1).round(4)
    levels, sizes = np.unique(claims[claims > 0], return_counts=True)
    if not volume:
        return np.zeros(claims.shape, bool)
    totals = np.cumsum(sizes[::-1])[::-1]
    best = np.abs(totals - volume).argmin()
    if abs(totals[best] - volume) <= MOST_ERROR * max(totals[best], volume):
        return claims >= levels[best]
    # A slice that the structure fills only in part gives up its rim.
    ranks = np.where(claims > 0, claims + 1e-4 * ndimage.gaussian_filter(claims.astype(float), (0, 3, 3)), 0)
    chosen = np.zeros(claims.shape, bool)
    chosen.put(np.argpartition(-ranks, volume - 1, axis=None)[:volume], True)
    return chosen & (claims > 0)
