"""Find out from an atlas's shapes, not its names, whether it has a left and a right, and which labels pair up."""

import numpy as np
from scipy import ndimage

from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Space


def mirrored(scan: Scaled) -> Scaled:
    """The scan's mirror image, left for right, in its own RAS-ordered grid."""
    return Scaled(np.ascontiguousarray(scan.data[::-1]), scan.affine, scan.masked)


def left_right_pairs(space: Space, classes: np.ndarray) -> tuple[int, ...] | None:
    """Each class's opposite (itself, on the midline), or None if the labelled anatomy is not symmetric.

    `classes` lies on the atlas's own grid. A wrong yes would teach the network to swap sides, so
    every class must find an opposite of like size and place.
    """
    own = space.classes(classes, space.matrix)
    reflection = space.place(mirrored(space.atlas))
    other = space.classes(classes[::-1], reflection.matrix)
    ids = np.arange(1, classes.max() + 1)
    sizes = [np.bincount(a.ravel(), minlength=ids.size + 1)[1:] for a in (own, other)]
    if min(size.min() for size in sizes) == 0:
        return None
    centres = [np.array(ndimage.center_of_mass(a > 0, a, ids)) for a in (own, other)]
    reach = np.maximum(np.cbrt(sizes[0]), 0.06 * np.cbrt(own.size))
    distance = np.linalg.norm(centres[0][:, None] - centres[1], axis=-1) / reach[:, None]
    ratio = np.abs(np.log(sizes[0][:, None] / sizes[1]))
    joint = np.bincount(own.ravel().astype(np.intp) * (ids.size + 1) + other.ravel(), minlength=(ids.size + 1) ** 2)
    dice = 2 * joint.reshape(ids.size + 1, -1)[1:, 1:] / (sizes[0][:, None] + sizes[1])
    cost = distance + 0.5 * ratio - dice
    opposite = (cost + cost.T).argmin(axis=1)
    each = np.arange(ids.size)
    matched = (opposite[opposite] == each) & (distance[each, opposite] < 1) & (ratio[each, opposite] < np.log(5))
    # Without any pair, as with tissue classes or one roundish organ, the outline must speak for symmetry.
    outline = 2 * ((own > 0) & (other > 0)).sum() / (sizes[0].sum() + sizes[1].sum())
    convincing = (opposite != each).any() or outline > 0.93
    # Weighted by size, since thin structures may miss their opposites altogether.
    overlap = np.average(dice[each, opposite], weights=sizes[0])
    if matched.all() and convincing and overlap > 0.55 and reflection.correlation > 0.75:
        return (0, *(int(index) + 1 for index in opposite))
    return None
