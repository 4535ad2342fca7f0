"""Give an atlas the appearance of other scans: their contrast, and their surroundings or their lack of any.

The atlas keeps its own shapes, so its labels stay exact. Only its intensities are learned from the scans.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from data_util.geometry.components import connected
from data_util.geometry.demons import demons
from data_util.geometry.intensity import BRIGHTEST, DARKEST, Scaled, tissue_of
from data_util.geometry.mismatch import Mismatch
from data_util.geometry.resample import resample, translation

VOXELS = 600_000  # of the grid on which the scans are registered and compared
KNOTS = 12  # of the curve from the atlas's intensities to the scans'
RANKS = 0.1, 1, 5, 10, 20, 35, 50, 65, 80, 90, 95, 99  # percentiles, at which histograms are matched
UNIFORM_SHARE = 0.05  # of the voxels of one intensity
FEWEST = 30  # voxels, from which an intensity is learned
RING = 3  # voxels around a structure, with which it is compared
SHADING_BLUR = 2.0  # voxels
NOTABLE = 0.05  # the least difference between a structure and the curve that is taken for real
MAX_CLASSES = 2**16
_EDGES = np.linspace(0, BRIGHTEST, 76)


def _body(image: np.ndarray) -> np.ndarray:
    """The tissue, and what it encloses in any plane, such as fat, lungs and ventricles."""
    tissue = tissue_of(image)
    return np.logical_or.reduce([ndimage.binary_fill_holes(tissue, axes=plane) for plane in ((0, 1), (0, 2), (1, 2))])


@dataclass(frozen=True)
class View:
    """A `scan` on a grid over the atlas. The `field`, (x, y, z, 3), and then the `matrix` lead to its voxels."""

    scan: Scaled
    matrix: np.ndarray
    shape: tuple[int, ...]
    field: np.ndarray | None = None

    def on(self, to_grid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On any other grid, which `to_grid` leads to this one."""
        image = resample(self.scan.data, self.matrix @ to_grid, shape, extend=True)
        if self.field is None:
            return image
        steps = [resample(self.field[..., axis] / to_grid[axis, axis], to_grid, shape, True) for axis in (2, 1, 0)]
        warp = sitk.Compose([sitk.GetImageFromArray(step) for step in steps])
        transform = sitk.DisplacementFieldTransform(sitk.Cast(warp, sitk.sitkVectorFloat64))
        return sitk.GetArrayFromImage(
            sitk.Resample(sitk.GetImageFromArray(image), transform, useNearestNeighborExtrapolator=True)
        )

    @functools.cached_property
    def image(self) -> np.ndarray:
        return self.on(np.eye(4), self.shape)

    @property
    def is_seen(self) -> np.ndarray:
        """Where the scan has tissue within its field of view."""
        inside = resample(np.ones(self.scan.data.shape, np.uint8), self.matrix, self.shape, nearest=True)
        return (inside > 0) & ndimage.binary_erosion(_body(self.image), border_value=1)


def typical_of(inside: np.ndarray, others: np.ndarray) -> float:
    """The median of the intensities that are more common `inside` than among the `others`.

    A plain median would lean towards the neighbouring tissue, as registration is never exact.
    """
    ours, theirs = (ndimage.gaussian_filter1d(np.histogram(one, _EDGES)[0] / one.size, 1) for one in (inside, others))
    excess = np.cumsum(np.maximum(ours - theirs, 0) + 1e-3 * ours)
    return float(np.interp(excess[-1] / 2, excess, _EDGES[1:]))


class Intensities:
    """From the `atlas`'s intensities and `classes` to those of the scans. All lie on the grid of the `views`."""

    def __init__(self, atlas: np.ndarray, classes: np.ndarray, views: Sequence[View], mismatch: Mismatch) -> None:
        self._atlas, self._classes, self._images = atlas, classes, np.stack([view.image for view in views])
        tissue = ndimage.binary_erosion(_body(atlas), border_value=1)
        self._seen = np.stack([view.is_seen for view in views]) & tissue
        self._shared = self._seen.mean(axis=0) >= 0.5
        self._knots, self._curve = self._by_place() if mismatch.reorders else self._by_rank()
        self._offsets = np.zeros(MAX_CLASSES, np.float32)
        for index in np.unique(classes)[1:] if mismatch.contrast else ():
            self._offsets[index] = self._offset(classes == index)
        self._shading = self._unlabelled_shading() if mismatch.contrast else np.zeros(atlas.shape, np.float32)

    def _values(self, where: np.ndarray) -> np.ndarray:
        return self._images[self._seen & where]

    def _by_rank(self) -> tuple[np.ndarray, np.ndarray]:
        """A rising curve that matches the histograms."""
        return np.percentile(self._atlas[self._shared], RANKS), np.percentile(self._values(self._shared), RANKS)

    def _by_place(self) -> tuple[np.ndarray, np.ndarray]:
        """Any curve. It is learned in the most uniform places, where a small error of registration changes nothing."""
        atlas, shared, points = self._atlas, self._shared, []
        low, high = np.percentile(atlas[shared], [0.2, 99.5])
        bins = np.digitize(atlas, np.linspace(low, high, KNOTS + 1)[1:-1])
        around = ndimage.gaussian_filter(atlas, 1.2), ndimage.gaussian_filter(atlas**2, 1.2)
        unevenness = around[1] - 2 * atlas * around[0] + atlas**2
        for index in range(KNOTS):
            if (count := np.count_nonzero(where := shared & (bins == index))) >= FEWEST:
                where &= unevenness <= np.quantile(unevenness[where], max(UNIFORM_SHARE, FEWEST / count))
                points.append((np.median(atlas[where]), typical_of(self._values(where), self._values(shared))))
        knots, curve = np.transpose(points)
        return knots, (curve + ndimage.uniform_filter1d(curve, 3, mode="nearest")) / 2

    def _offset(self, structure: np.ndarray) -> float:
        """From the curve. Two organs may look alike in one contrast, and not in another."""
        core, ring = ndimage.binary_erosion(structure), ndimage.maximum_filter(structure, 2 * RING + 1) & ~structure
        inside, around = self._values(core), self._values(ring)
        if min(inside.size, around.size) < FEWEST * len(self._images):
            return 0.0
        ours = [np.interp(self._atlas[where], self._knots, self._curve) for where in (core, ring)]
        offset = typical_of(inside, around) - typical_of(*ours)
        return float(np.sign(offset) * np.clip(2 * (abs(offset) - NOTABLE), 0, abs(offset)))

    def _unlabelled_shading(self) -> np.ndarray:
        """What the unlabelled tissue differs from the curve by, in each place. Bone is dark in MR, and bright in CT."""
        counts = (self._seen & (self._classes == 0)).astype(np.float32)
        errors = counts * (self._images - np.interp(self._atlas, self._knots, self._curve))
        error, count = (ndimage.gaussian_filter(one.mean(axis=0), SHADING_BLUR) for one in (errors, counts))
        return (error / (count + 0.1)).astype(np.float32)

    def __call__(self, atlas: np.ndarray, classes: np.ndarray, to_grid: np.ndarray) -> np.ndarray:
        """On any other grid, which `to_grid` leads to that of the views."""
        offsets = np.where(classes > 0, self._offsets[classes], resample(self._shading, to_grid, atlas.shape, True))
        mapped = np.interp(atlas, self._knots, self._curve) + ndimage.gaussian_filter(offsets, 0.6)
        return np.clip(mapped, DARKEST, BRIGHTEST).astype(np.float32)


def _in_surroundings(
    image: np.ndarray, atlas: np.ndarray, labelled: np.ndarray, usual: np.ndarray, mismatch: Mismatch
) -> np.ndarray:
    """The `image` that was made of the `atlas`, amid what the scans show in their median, `usual`."""
    if mismatch.coverage > 1:
        return np.where(labelled | (atlas > 0), image, usual)
    if mismatch.coverage < 1:  # Thin bridges lead to the scalp, where a scan's edge reaches beyond the brain's.
        parts, sizes = connected(ndimage.binary_opening(tissue_of(usual) & tissue_of(atlas), iterations=2) | labelled)
        inner = ndimage.binary_closing(np.pad(parts == 1 + np.argmax(sizes), 3), iterations=3)[3:-3, 3:-3, 3:-3]
        return image * (ndimage.binary_fill_holes(inner) | labelled)
    # A curve that reorders the tissues would make the air as bright as the darkest of them.
    air = ~labelled & ((atlas == 0) | (mismatch.reorders & ~ndimage.binary_dilation(_body(atlas))))
    return np.where(air, np.float32(np.percentile(usual[air], 25) if air.any() else 0), image)


def in_appearance_of(
    atlas: Scaled, classes: np.ndarray, scans: Sequence[Scaled], matrices: Sequence[np.ndarray], mismatch: Mismatch
) -> np.ndarray:
    """New voxels for the atlas. `matrices` lead from its voxels to those of the `scans`."""
    step = np.maximum(np.cbrt(np.prod(atlas.data.shape * atlas.spacing) / VOXELS) / atlas.spacing, 1)
    to_atlas = translation((step - 1) / 2) @ np.diag([*step, 1])
    shape = tuple(-int(n) for n in atlas.data.shape // -step)
    small = resample(atlas.data, to_atlas, shape, extend=True), resample(classes, to_atlas, shape, nearest=True)

    def changed(views: Sequence[View], own: np.ndarray, labels: np.ndarray, to_grid: np.ndarray) -> np.ndarray:
        usual = np.median([view.on(to_grid, own.shape) for view in views], axis=0)
        image = Intensities(*small, views, mismatch)(own, labels, to_grid)
        return _in_surroundings(image, own, labels > 0, usual, mismatch)

    # A first guess at the appearance lets the scans be registered, and these then give a better one.
    aligned = [View(scan, matrix @ to_atlas, shape) for scan, matrix in zip(scans, matrices, strict=True)]
    guess = changed(aligned, *small, np.eye(4))
    registered = [replace(view, field=demons(guess, view.image)) for view in aligned]
    return changed(registered, atlas.data, classes, np.linalg.inv(to_atlas))
