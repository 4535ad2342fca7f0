"""A whole scan on a coarse grid, in which an organ is looked for; and the pose that its labels give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from data_util.geometry.intensity import Scaled, Window, even_brightness
from data_util.geometry.resample import resample, resample_classes, shrink, translation
from data_util.geometry.slices import LIKE_THICKNESS, matching_axes, slice_axis_of

ACROSS = 40  # voxels over the labels, in the plane
SLICES = 16  # over the labels, at most
ACROSS_A_STRUCTURE = 8  # voxels, at least, for one of median size
BRIGHTNESS_SIGMA = 10  # voxels
STEADY = 0.15  # of the organ's radius: structures that lie closer together than this do not rotate the pose
SCALED = 0.5  # the share of a difference in size that a pose takes out; found labels err in size too
MOST_SCALE = 1.5


def coarse_spacing(atlas: Scaled, classes: np.ndarray) -> tuple[float, ...]:
    """A coarse scan's voxel in mm, along each of the atlas's axes. The longest side lies across its slices."""
    (box,) = ndimage.find_objects((classes > 0).astype(np.uint8))
    extent = np.array([side.stop - side.start for side in box]) * atlas.spacing
    axis = slice_axis_of(atlas.spacing)
    axis = 2 if axis is None else axis
    sizes = np.bincount(classes.ravel())[1:] * np.prod(atlas.spacing)
    step = min(
        np.sqrt(np.delete(extent, axis).prod()) / ACROSS, np.cbrt(np.median(sizes[sizes > 0])) / ACROSS_A_STRUCTURE
    )
    steps = np.full(3, max(step, np.delete(atlas.spacing, axis).min()))
    thickness = max(extent[axis] / SLICES, 1.5 * steps[0])
    steps[axis] = max(np.ceil(thickness / atlas.spacing[axis] - 0.5), 1) * atlas.spacing[axis]
    steps[axis] = max(steps[axis], 1.01 * steps[axis - 1])
    return tuple(steps.tolist())


def averaged(data: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """On a coarser grid along the same axes, in any order."""
    small, to_voxels = shrink(data, np.abs(matrix[:3, :3]).sum(axis=1))
    return resample(small, np.linalg.inv(to_voxels) @ matrix, shape, extend=True)


@dataclass(frozen=True)
class CoarseScan:
    """`image` is (slices, rows, columns), and then any contrasts, with voxels of `spacing` mm.

    `matrix` leads from them to the scan's own.
    """

    image: np.ndarray
    matrix: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, scan: Scaled, atlas: Scaled, steps: Sequence[float]) -> "CoarseScan":
        """Along the scan's own axes, in the order that is most like the atlas's coarse scan."""
        box = scan.filled
        filled = scan.data[box]
        order = np.roll(np.arange(3), -int(np.argmax(steps)))
        rotation = matching_axes(atlas.affine, scan.affine)[:, order]
        own_spacing, own_shape = scan.spacing @ np.abs(rotation), np.array(filled.shape) @ np.abs(rotation)
        strides = np.array(steps)[order] / own_spacing
        if strides[0] > 1 / LIKE_THICKNESS:
            strides[0] = np.round(strides[0])
        shape = np.ceil(own_shape / strides).astype(int)
        matrix = np.eye(4)
        matrix[:3, :3] = rotation * strides
        matrix = translation((np.array(filled.shape) - 1) / 2) @ matrix @ translation(-(shape - 1) / 2)
        image = scan.stacked(lambda one, _: averaged(one.data[box], matrix, tuple(shape)))
        return cls(image, translation([side.start for side in box]) @ matrix, strides * own_spacing)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape[:3]

    def changed(self, change: Callable[[np.ndarray], np.ndarray], windows: Sequence[Window | None]) -> "CoarseScan":
        """Apply `change` to each MR contrast that is present. MR contrasts are those without a window."""
        contrasts = zip(np.moveaxis(self.image.reshape(*self.shape, -1), -1, 0), windows, strict=True)
        images = [image if window or not image.any() else change(image) for image, window in contrasts]
        return replace(self, image=np.stack(images, -1).reshape(self.image.shape))

    def with_even_brightness(self, windows: Sequence[Window | None] = (None,)) -> "CoarseScan":
        """Even out the brightness within each slice of an MR scan."""
        return self.changed(
            lambda image: even_brightness(image, np.array([0, BRIGHTNESS_SIGMA, BRIGHTNESS_SIGMA])), windows
        )

    def classes(self, own: np.ndarray) -> np.ndarray:
        """Bring classes from the scan's grid into this one."""
        return resample_classes(own, self.matrix, self.shape).astype(own.dtype)

    def rotated(self, quarters: int) -> "CoarseScan":
        """The same, rotated by right angles in the plane."""
        image, matrix = self.image, self.matrix
        for _ in range(quarters):
            back = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, image.shape[2] - 1], [0, 0, 0, 1]])
            image, matrix = np.rot90(image, axes=(1, 2)), matrix @ back
        return CoarseScan(np.ascontiguousarray(image), matrix, self.spacing)


@dataclass(frozen=True)
class Layout:
    """Each structure's volume in mm³, (structures,), and its centre in mm, (structures, 3), in one coarse scan."""

    coarse: CoarseScan
    volumes: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, coarse: CoarseScan, classes: np.ndarray, count: int) -> "Layout":
        """`count` includes the background."""
        voxels = np.nonzero(classes)
        sizes = np.bincount(classes[voxels], minlength=count)[1:]
        sums = np.stack([np.bincount(classes[voxels], along, count)[1:] for along in voxels], axis=1)
        centres = sums / np.maximum(sizes, 1)[:, None] * coarse.spacing
        return cls(coarse, sizes * np.prod(coarse.spacing), centres)

    @property
    def to_scan(self) -> np.ndarray:
        """From the coarse scan's millimetres to the scan's voxels."""
        return self.coarse.matrix @ np.diag([*(1 / self.coarse.spacing), 1])


def pose(atlas: Layout, found: Layout, in_plane: bool) -> np.ndarray:
    """The rotation, zoom and shift that lay the atlas's structures on the found ones, from its voxels to the scan's.

    With `in_plane` it neither tilts nor stretches the slices. If nothing was found, it joins the two middles.
    """
    weights = np.sqrt(np.minimum(atlas.volumes, found.volumes))
    linear = np.eye(4)
    if weights.any():
        weights /= weights.sum()
        start, end = weights @ atlas.centres, weights @ found.centres
        radius = np.cbrt(atlas.volumes.sum()) / 2
        # Procrustes's solution, with a pull towards no rotation that decides for an organ of one structure.
        moments = ((found.centres - end).T * weights) @ (atlas.centres - start) + (STEADY * radius) ** 2 * np.eye(3)
        free = slice(1, 3) if in_plane else slice(0, 3)
        left, _, right = np.linalg.svd(moments[free, free])
        left[:, -1] *= np.linalg.det(left @ right)
        ratio = np.exp(weights @ np.log((found.volumes + 1) / (atlas.volumes + 1)))
        linear[free, free] = left @ right * np.clip(np.cbrt(ratio) ** SCALED, 1 / MOST_SCALE, MOST_SCALE)
    else:
        start = np.average(atlas.centres, axis=0, weights=atlas.volumes + 1e-9)
        end = (np.array(found.coarse.shape) - 1) / 2 * found.coarse.spacing
    return found.to_scan @ translation(end) @ linear @ translation(-start) @ np.linalg.inv(atlas.to_scan)
