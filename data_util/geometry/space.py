"""The one working space: the atlas's, in RAS order, cropped to its labels."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from data_util.errors import GuessedUnit, noted, warn
from data_util.geometry.align import WELL_ALIGNED, Aligner
from data_util.geometry.compartments import thicknesses
from data_util.geometry.contrasts import scale_all
from data_util.geometry.descent import Template
from data_util.geometry.in_a_body import BodyAligner
from data_util.geometry.intensity import BRIGHTEST, DARKEST, Scaled, Window, correct_bias, even_brightness
from data_util.geometry.matching import Matcher
from data_util.geometry.mismatch import Mismatch
from data_util.geometry.resample import Detail, resample, resample_classes, shrink, translation
from data_util.geometry.size import unit_ratio
from data_util.geometry.slices import on_own_slices
from data_util.geometry.starts import Alignment
from data_util.volume import Volume

ROOM = 1.4  # times the extent of the atlas's labels, for a localised organ. Its pose says little about its shape
ALIGNED_ROOM = np.array([1.25, 1.25, 1.55])  # for organs aligned with their body, in which they slide up and down
SMALL_ROOM, SMALL_MM = 2.2, 110.0  # A small organ slides as far, so it gets this multiple of its extent, up to these mm
ACROSS = 104  # voxels over such a grid, so that a patch shows an organ among its neighbours
BRIGHTNESS_SIGMA = 0.2  # of that grid's width
THINNEST = 4  # voxels, at least, through its thinnest structure


@dataclass(frozen=True)
class Placed:
    """A scan in the working space. `matrix` leads from working voxels to the scan's own, in RAS order.

    `correlation` is that with the atlas, and `own_shape` the scan's own shape. In a body, `location_quality` says how
    surely the organ was found, from 0 to 1. `is_rotated` is as for `Alignment`. `scaled` optionally holds the scaled
    scan, so that it need not be computed again. The `mismatch` is measured only if the scan aligns poorly.
    """

    image: np.ndarray
    matrix: np.ndarray
    correlation: float
    own_shape: tuple[int, ...]
    location_quality: float | None = None
    is_rotated: bool = False
    scaled: Scaled | None = None
    mismatch: Mismatch = Mismatch()

    def to_json(self) -> dict[str, Any]:
        return {
            "matrix": self.matrix.tolist(),
            "correlation": self.correlation,
            "own_shape": self.own_shape,
            "found": self.location_quality,
            "turned": self.is_rotated,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], image: np.ndarray) -> "Placed":
        matrix, own_shape = np.array(saved["matrix"]), tuple(saved["own_shape"])
        return cls(image, matrix, saved["correlation"], own_shape, saved.get("found"), saved.get("turned", False))


@dataclass(frozen=True)
class Preprocessing:
    """How scans come into a working space.

    `slice_axis` lies across thick slices, which are then kept whole. `window` is for CT. `by_mass`, `free_size` and,
    with `search`, `enough` are as for `Aligner`. `tolerance` is as for `Template`. `coarse_spacing` is the localiser's
    voxel in mm, if one places the scans. Organs `in_a_body` get more room, a coarser grid and even brightness.
    If it `matches`, alignment also searches every position, and `rotation` is the scans' spread in degrees.
    Each further contrast has its entry in `further_windows`, and is moved onto the first if it `registers_contrasts`.
    """

    slice_axis: int | None = None
    window: Window | None = None
    search: bool = False
    coarse_spacing: tuple[float, ...] | None = None
    in_a_body: bool = False
    by_mass: bool = False
    further_windows: tuple[Window | None, ...] = ()
    registers_contrasts: bool = False
    tolerance: float | None = None
    free_size: bool = False
    enough: float = WELL_ALIGNED
    matches: bool = False
    rotation: float | None = None

    @property
    def is_localised(self) -> bool:
        return bool(self.coarse_spacing)

    @property
    def windows(self) -> tuple[Window | None, ...]:
        """One for each contrast."""
        return self.window, *self.further_windows


def contrast_of(image: np.ndarray, contrast: int) -> np.ndarray:
    """(x, y, z), from an image of one contrast or several."""
    return image.reshape(*image.shape[:3], -1)[..., contrast]


def _without_bias(image: np.ndarray) -> np.ndarray:
    return correct_bias(image) if image.max() > 0.1 else image


@dataclass(frozen=True)
class Space:
    """A grid of `shape`, which `matrix` leads to the voxels of `atlas`. With `n4`, scans are bias-corrected.

    `samples` has those of `Template` for each contrast, if they are not the atlas's own: those of the cohort's
    mean, or those of the sharp atlas in a packed model.
    """

    atlas: Scaled
    shape: tuple[int, ...]
    matrix: np.ndarray
    n4: bool
    preprocessing: Preprocessing = Preprocessing()
    samples: np.ndarray | None = None

    @classmethod
    def around(
        cls,
        atlas: Scaled,
        classes: np.ndarray,
        grid: Sequence[int],
        max_voxels: int,
        multiple: int,
        n4: bool,
        preprocessing: Preprocessing = Preprocessing(),  # noqa: B008  It is frozen.
    ) -> "Space":
        """Cover the atlas's `classes` and a margin: with `grid` if given, else near the atlas's own resolution."""
        (box,) = ndimage.find_objects((classes > 0).astype(np.uint8))
        low, high = np.array([(side.start, side.stop) for side in box]).T
        size = np.prod((high - low) * atlas.spacing) ** (1 / 3)
        # Small structures move further, for their size, than a whole organ does.
        extent = high - low + 2 * max(0.035 * size, min(6 * atlas.spacing.min(), 0.25 * size)) / atlas.spacing
        if preprocessing.in_a_body:
            extent = np.maximum(extent, (ROOM if preprocessing.is_localised else ALIGNED_ROOM) * (high - low))
            extent = np.maximum(extent, np.minimum(SMALL_ROOM * (high - low), SMALL_MM / atlas.spacing))
        if grid:
            shape = np.array(grid)
            step = extent / shape
        else:
            free = np.arange(3) != preprocessing.slice_axis  # the axes along which voxels may change
            spacing, axes = atlas.spacing[free], free.sum()
            step = np.ones(3)
            if spacing.max() >= 1.25 * spacing.min():
                step[free] = np.prod(spacing) ** (1 / axes) / spacing
            coarser = (np.prod(extent / step) / max_voxels) ** (1 / axes)
            if preprocessing.in_a_body:
                enough = np.prod((extent / step)[free]) ** (1 / axes) / ACROSS
                thick = thicknesses(classes, atlas.spacing)[1:]
                needed = thick[thick > 0].min() / THINNEST / np.max(step[free] * spacing)
                coarser = max(coarser, min(enough, needed))
            step[free] *= max(1.0, coarser)
            multiples = np.where(free, multiple, 2)
            shape = np.maximum(np.ceil(extent / step / multiples - 1e-6), 2).astype(int) * multiples
        start = np.round((low + high - 1) / 2 - (shape - 1) / 2 * step)
        return cls(atlas, tuple(map(int, shape)), translation(start) @ np.diag([*step, 1.0]), n4, preprocessing)

    @property
    def affine(self) -> np.ndarray:
        """From working voxels to the atlas's millimetres."""
        return self.atlas.affine @ self.matrix

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def slice_axis(self) -> int | None:
        return self.preprocessing.slice_axis

    @property
    def channels(self) -> int:
        return len(self.preprocessing.windows)

    @functools.cached_property
    def upright(self) -> "Space":
        """The same space, which never rotates a scan against its header."""
        return replace(self, preprocessing=replace(self.preprocessing, search=False))

    def _template(self, image: Scaled, samples: np.ndarray | None = None) -> Template:
        corners = self.matrix @ np.array([[-0.5, -0.5, -0.5, 1], [*np.subtract(self.shape, 0.5), 1]]).T
        return Template(image, corners[:3].T, self.preprocessing.tolerance, samples)

    @functools.cached_property
    def _templates(self) -> list[Template]:
        """For each contrast, as a scan that lacks the first is aligned by another."""
        images = [self.for_alignment(image, at) for at, image in enumerate(filter(None, self.atlas.contrasts))]
        samples = [None] * len(images) if self.samples is None else self.samples
        return [self._template(image, own) for image, own in zip(images, samples, strict=True)]

    @functools.cached_property
    def matchers(self) -> list[Matcher]:
        return [Matcher(template, self.atlas) for template in self._templates]

    @functools.cached_property
    def _aligners(self) -> Sequence[Aligner | BodyAligner]:
        how = self.preprocessing
        aligners = [
            Aligner(one, how.enough if how.search else -1.0, how.by_mass, how.free_size) for one in self._templates
        ]
        if not how.matches:
            return aligners
        return [BodyAligner(*pair, how.is_localised) for pair in zip(aligners, self.matchers, strict=True)]

    def alignment_samples(self) -> np.ndarray:
        """(contrasts, 4, n)."""
        return np.stack([template.samples for template in self._templates])

    def aligning_to(self, image: Scaled) -> "Space":
        """The same space, in which scans are aligned to another `image` of the first contrast, on the atlas's grid."""
        return replace(self, samples=np.stack([self._template(image).samples, *self.alignment_samples()[1:]]))

    def _has_uneven_brightness(self, contrast: int) -> bool:
        return self.preprocessing.in_a_body and not self.preprocessing.windows[contrast]

    @property
    def _brightness_sigma_mm(self) -> float:
        return BRIGHTNESS_SIGMA * max(self.shape) * self.spacing.min()

    def for_alignment(self, scan: Scaled, contrast: int) -> Scaled:
        """In a body, even out the brightness, or alignment would follow the coils' bias field, not the anatomy."""
        if not self._has_uneven_brightness(contrast):
            return scan
        return replace(scan, data=even_brightness(scan.data, self._brightness_sigma_mm / scan.spacing))

    def scale(self, scan: Volume) -> Scaled:
        """A scan's intensities on the atlas's scale, and its size in the atlas's unit."""
        scaled = scale_all(scan, self.preprocessing.windows, self.preprocessing.registers_contrasts)
        if (ratio := unit_ratio(scan, self.atlas)) == 1:
            return scaled
        message = (
            f"{scan.source} is about {ratio:g} times the atlas's size, so one of the two headers has a wrong voxel "
            "size. The scan is segmented at the atlas's size, but its measurements follow its own header. If that "
            f"header is wrong, predict with --voxel-scale {1 / ratio:g}, and if it is right, with --voxel-scale 1."
        )
        if not scan.has_stated_size:
            warn(GuessedUnit(message))
        return scaled.zoomed(1 / ratio)

    def align(self, scan: Scaled) -> Alignment:
        if scan is self.atlas:
            return Alignment(np.eye(4), 1.0)
        return self._aligners[scan.lead](self.for_alignment(scan, scan.lead))

    def place(self, scan: Scaled) -> Placed:
        """Align a scan to the atlas by its intensities, and resample it."""
        return self._placed(scan, self.align(scan))

    def proposals(self, scan: Scaled) -> list[Placed]:
        """The scan as its header has it and, if its intensities fit better there, at another pose."""
        found = self._aligners[scan.lead].proposals(self.for_alignment(scan, scan.lead))
        return [self._placed(scan, aligned) for aligned in found]

    def _placed(self, scan: Scaled, aligned: Alignment) -> Placed:
        matrix = self._matrix(scan, aligned.matrix)
        image, quality = self.image(scan, matrix), aligned.local_correlation
        return Placed(image, matrix, aligned.correlation, scan.data.shape, quality, aligned.is_rotated)

    def place_at(self, scan: Scaled, to_scan: np.ndarray) -> Placed:
        """Resample a scan at a pose, which leads from the atlas's voxels to its own."""
        matrix = self._matrix(scan, to_scan)
        image = self.image(scan, matrix)
        ours, theirs = self._blurred_middle(contrast_of(image, scan.lead)), self._atlas_middles[scan.lead]
        correlation = float(np.mean(ours * theirs))
        return Placed(image, matrix, correlation, scan.data.shape)

    def _matrix(self, scan: Scaled, to_scan: np.ndarray) -> np.ndarray:
        matrix = to_scan @ self.matrix
        return matrix if self.slice_axis is None else on_own_slices(matrix, self.shape, self.slice_axis, scan.spacing)

    @property
    def _middle(self) -> tuple[slice, ...]:
        """Where a localised organ lies."""
        margins = [int(side * (1 - 1 / ROOM) / 2) for side in self.shape]
        return tuple(slice(margin, side - margin) for margin, side in zip(margins, self.shape, strict=True))

    def _blurred_middle(self, image: np.ndarray) -> np.ndarray:
        """The middle of an image, blurred, with a mean of 0 and a deviation of 1."""
        sigma = np.cbrt(np.prod(self.shape * self.spacing)) / 40
        blurred = ndimage.gaussian_filter(image[self._middle], sigma / self.spacing)
        return (blurred - blurred.mean()) / max(blurred.std(), 1e-6)

    @functools.cached_property
    def _atlas_middles(self) -> list[np.ndarray]:
        image = self.image(self.atlas, self.matrix)
        return [self._blurred_middle(contrast_of(image, contrast)) for contrast in range(self.channels)]

    def _resampled(self, scan: Scaled, matrix: np.ndarray) -> np.ndarray:
        """A finer scan is averaged first, or its noise would alias."""
        data, to_voxels = shrink(scan.data, np.linalg.norm(matrix[:3, :3], axis=1))
        # A localised organ may end with its scan, and a repeated last slice would prolong it.
        extend = not (scan.masked or self.preprocessing.is_localised)
        return resample(data, np.linalg.inv(to_voxels) @ matrix, self.shape, extend)

    def detail(self, scan: Volume, placed: Placed) -> Detail:
        """The scan before and after resampling, from which blurred borders can be restored."""
        with noted(quiet=True):  # Placing it has given these warnings.
            scaled = placed.scaled or self.scale(scan)
        is_only_resampled = not self._corrections(0) and placed.image.ndim == 3
        return Detail(placed.image if is_only_resampled else self._resampled(scaled, placed.matrix), scaled.data)

    def image(self, scan: Scaled, matrix: np.ndarray) -> np.ndarray:
        """Resample a scan whose place is known: (x, y, z), or (x, y, z, contrasts)."""

        def resampled(one: Scaled, contrast: int) -> np.ndarray:
            image = self._resampled(one, matrix)
            for correct in self._corrections(contrast):
                image = correct(image)
            return image

        return scan.stacked(resampled)

    def _corrections(self, contrast: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        """What is done to a scan's intensities once it is resampled."""
        n4 = self.n4 and not self.preprocessing.windows[contrast]
        steps = (self._scaled_to_the_organ, self._has_uneven_brightness(contrast)), (_without_bias, n4)
        return [step for step, is_wanted in steps if is_wanted]

    def _scaled_to_the_organ(self, image: np.ndarray) -> np.ndarray:
        """A whole body's percentiles are set by fat next to the coil, and may leave the organ dark."""
        sigma = self._brightness_sigma_mm / self.spacing
        image = even_brightness(image, np.where(np.arange(3) == self.slice_axis, 0, sigma))
        middle = image[self._middle]
        if not middle.any():
            return image
        scaled = np.clip(image / np.percentile(middle[middle > 0], 99), DARKEST, BRIGHTEST)
        return np.where(image > 0, scaled, 0).astype(np.float32)

    def classes(self, classes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Bring classes from a scan's grid into this one."""
        return resample_classes(classes, matrix, self.shape)
