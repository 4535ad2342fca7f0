"""Bodies whose labels are known by construction."""

import nibabel as nib
import numpy as np
from scipy import ndimage

AIR, FAT, MUSCLE, BONE, METAL = -1000, -100, 50, 900, 12000  # Hounsfield units
ORGANS = {1: 90, 2: 130}


def _ball(axes, centre, radii):
    return sum(((axis - at) / radius) ** 2 for axis, at, radius in zip(axes, centre, radii, strict=True)) < 1


def ct(seed, metal=False, air=0):
    """Two organs 40 HU apart, side by side in muscle, at 4 mm. `air` widens the view by so many voxels."""
    rng, axes = np.random.default_rng(seed), np.ix_(*(np.linspace(-1, 1, side) for side in (44, 36, 24)))
    image, labels = np.full((44, 36, 24), float(AIR)), np.zeros((44, 36, 24), np.uint8)
    image[_ball(axes, (0, 0, 0), (0.95, 0.9, 9))] = FAT
    image[_ball(axes, (0, 0, 0), (0.8, 0.75, 9))] = MUSCLE
    image[_ball(axes, (0, -0.55, 0), (0.15, 0.15, 9))] = BONE
    image[_ball(axes, (0.4, 0.45, 0.5), (0.12, 0.12, 0.3))] = AIR
    for id_, centre, radii in ((1, (-0.22, 0.1, 0), (0.4, 0.42, 0.65)), (2, (0.3, -0.05, -0.1), (0.25, 0.28, 0.45))):
        organ = _ball(axes, centre + rng.normal(0, 0.04, 3), radii * rng.uniform(0.85, 1.15, 3))
        image[organ], labels[organ] = ORGANS[id_], id_
    if metal:
        image[_ball(axes, (0.2, -0.55, 0), (0.12, 0.12, 0.9))] = METAL
    image = np.pad(image + rng.normal(0, 10, image.shape), [(air, air), (air, air), (0, 0)], constant_values=AIR)
    return np.int16(image), np.pad(labels, [(air, air), (air, air), (0, 0)]), np.diag([4.0, 4, 4, 1])


def chest(seed, degrees=None):
    """A ring (1) around a pool (2) beside a crescent (3), anywhere among other blobs, in slices of 10 mm."""
    rng, shape = np.random.default_rng(seed), (88, 96, 8)
    x, y, z = np.indices(shape) - np.reshape([*rng.uniform(26, 62, 2), 3.5], (3, 1, 1, 1))
    angle = np.radians(rng.uniform(-25, 25) if degrees is None else degrees)
    axes = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle), z
    size = rng.uniform(0.9, 1.1)
    parts = [((0, 0, 0), (7, 7, 3.2)), ((0, 0, 0), (11, 11, 3.8)), ((10, 0, 0), (11, 9, 3.2))]
    labels = np.select([_ball(axes, centre, np.multiply(radii, [size, size, 1])) for centre, radii in parts], [2, 1, 3])
    clutter = ndimage.gaussian_filter(rng.normal(size=shape), (4, 4, 1))
    image = np.choose(labels, [0.45 + 0.1 * np.tanh(2 * clutter / clutter.std()), 0.15, 1.0, 0.8])
    return np.int16(1000 * (image + rng.normal(0, 0.02, shape))), np.uint8(labels), np.diag([2.0, 2, 10, 1])


def with_skull(brain):
    """A dark layer and then a bright one, around a brain that is scaled from 0 to 1 and has room for them."""
    depth = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(brain > 0))
    return np.float32(np.select([depth == 0, depth <= 2, depth <= 5], [brain, 0.1, 0.9]))


def write(folder, bodies):
    """In the Decathlon's layout, with labels for the first alone."""
    for part in ("imagesTr", "labelsTr"):
        (folder / part).mkdir(parents=True)
    for index, (image, labels, affine) in enumerate(bodies):
        nib.save(nib.Nifti1Image(image, affine), folder / f"imagesTr/{index}.nii.gz")
        if not index:
            nib.save(nib.Nifti1Image(labels, affine), folder / "labelsTr/0.nii.gz")
    return folder
