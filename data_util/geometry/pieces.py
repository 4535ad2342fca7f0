"""A structure comes in as many pieces as it has in the atlas. Any further piece is a stray."""

import numpy as np
from scipy import ndimage

CRUMB = 0.02  # of a structure's largest piece: a smaller one is a slip of the pen
MANY = 4  # pieces, beyond which a structure is scattered by nature
LARGE = 0.5  # of the smallest piece that is kept: a piece of this size is kept too, as a structure may be cut in two
_TOUCHING = np.ones((3, 3, 3), bool)


def _pieces(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's piece, from 1, and each piece's size."""
    pieces = ndimage.label(mask, _TOUCHING)[0]
    return pieces, np.bincount(pieces.ravel())[1:]


def piece_counts(classes: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` classes, how many pieces it has; 0 for the background, and where any number may do."""
    counts = np.zeros(count, int)
    for index, box in enumerate(ndimage.find_objects(classes, count - 1), start=1):
        if box is not None:
            sizes = _pieces(classes[box] == index)[1]
            counts[index] = np.sum(sizes > CRUMB * sizes.max())
    return np.where(counts > MANY, 0, counts)


def largest_pieces(classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`classes` with each stray turned into background."""
    cleaned = classes.copy()
    for index, box in enumerate(ndimage.find_objects(classes, len(counts) - 1), start=1):
        if box is not None and counts[index]:
            pieces, sizes = _pieces(classes[box] == index)
            strays = sizes < LARGE * np.sort(sizes)[-counts[index] :].min()
            cleaned[box][np.append(False, strays)[pieces]] = 0
    return cleaned
