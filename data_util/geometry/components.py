"""Remove the stray components of each structure: those beyond as many as the atlas has."""

import numpy as np
from scipy import ndimage

NEGLIGIBLE = 0.02  # of a structure's largest component: a smaller component is a drawing error
MANY = 4  # components, beyond which a structure is scattered by nature
LARGE = 0.5  # of the smallest component that is kept: one of this size is kept too, as a structure may be cut in two
# Mean margins in probability. In abdomens, most small parts with a margin under 0.8 lie in another organ.
CONFIDENT, VERY_CONFIDENT = 0.5, 0.8
SMALL = 0.25  # of the structure: a smaller part must be very confident
TOUCHING = np.ones((3, 3, 3), bool)


def connected(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's component, from 1, and each component's size."""
    components = ndimage.label(mask, TOUCHING)[0]
    return components, np.bincount(components.ravel())[1:]


def component_counts(classes: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` classes, how many components it has; 0 for the background, and where any number may do."""
    counts = np.zeros(count, int)
    for index, box in enumerate(ndimage.find_objects(classes, count - 1), start=1):
        if box is not None:
            sizes = connected(classes[box] == index)[1]
            counts[index] = np.sum(sizes > NEGLIGIBLE * sizes.max())
    return np.where(counts > MANY, 0, counts)


def largest_components(classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`classes` with each further component made background."""
    cleaned = classes.copy()
    for index, box in enumerate(ndimage.find_objects(classes, len(counts) - 1), start=1):
        if box is not None and counts[index]:
            components, sizes = connected(classes[box] == index)
            further = sizes < LARGE * np.sort(sizes)[-counts[index] :].min()
            cleaned[box][np.append(False, further)[components]] = 0
    return cleaned


def group_count(classes: np.ndarray) -> int:
    """In how many separate groups the structures lie, or 0 if they are scattered."""
    return int(component_counts((classes > 0).astype(np.uint8), 2)[1])


def in_main_groups(classes: np.ndarray, count: int) -> np.ndarray:
    """`classes`, in which a structure that is found in the `count` main groups of touching structures is only there.

    A look-alike far from the organ may be larger than the true structure, but the other structures do not touch it.
    """
    groups, sizes = connected(classes > 0)
    if not 0 < count < len(sizes):
        return classes
    volumes = np.zeros((len(sizes) + 1, int(classes.max()) + 1))
    np.add.at(volumes, (groups[groups > 0], classes[groups > 0]), 1)
    completeness = np.sqrt(volumes / np.maximum(volumes.max(axis=0), 1)).sum(axis=1)
    is_main = completeness >= np.sort(completeness)[-count]
    is_found = volumes[is_main].sum(axis=0) > NEGLIGIBLE * volumes.max(axis=0)
    return classes * (is_main[groups] | ~is_found[classes])


def without_doubtful(classes: np.ndarray, counts: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """As `largest_components`, but a confident component of notable size stays. Also gives the classes with one."""
    cleaned, having = largest_components(classes, counts), []
    further = np.where(cleaned == 0, classes, 0)
    for index, box in enumerate(ndimage.find_objects(further), start=1):
        if box is not None:
            components, sizes = connected(further[box] == index)
            margins = np.bincount(components.ravel(), margin[box].ravel())[1:] / sizes
            shares = sizes / np.count_nonzero(cleaned == index)
            is_real = (shares > NEGLIGIBLE) & (margins > np.where(shares > SMALL, CONFIDENT, VERY_CONFIDENT))
            cleaned[box][np.append(False, is_real)[components]] = index
            having += [index] if is_real.any() else []
    return cleaned, having
