"""Find the atlas's organs in a body, by trying every position.

Both images are reduced to their local contrast, so neither a coil's glare nor the amount of fat decides the match.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.descent import Template
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample, shrink, translation
from data_util.geometry.slices import matching_axes, slice_axis_of
from data_util.geometry.starts import Alignment

CONTRAST_OVER = 3.0  # cells
FLAT = 0.03  # a deviation of intensity, under which it is noise and is not raised
FOCUS = 0.33  # the deviation of the weights around the middle of the box, as a share of its sides
SIZES = 1.0, 1.15, 0.87
ANGLES, FINER_ANGLES = range(0, 360, 30), np.array([0, -10, 10])  # degrees, in the plane of the slices
REFINED, PROMISING = 3, 0.75  # angles, at most, that have this share of the best score
ROTATED_SHARE = 0.9  # of a rotated match's score that counts. Among many tries, a wrong one may win narrowly


def local_contrast(image: np.ndarray) -> np.ndarray:
    """With a mean of 0 and a deviation of 1 in each neighbourhood. Voxels of 0 are unknown, and stay 0."""
    known = (image > 0).astype(np.float32)
    share = np.maximum(ndimage.gaussian_filter(known, CONTRAST_OVER), 1e-3)
    detail = known * (image - ndimage.gaussian_filter(image, CONTRAST_OVER) / share)
    return detail / np.sqrt(ndimage.gaussian_filter(detail**2, CONTRAST_OVER) / share + FLAT**2)


@dataclass(frozen=True)
class View:
    """A scan's local contrast, along its own axes in the atlas's order. `matrix` leads to its voxels."""

    image: np.ndarray
    matrix: np.ndarray


class Match(NamedTuple):
    score: float
    angle: float
    to_scan: np.ndarray


class Matcher:
    """Matches the finest level of a `template`, which was made from the `atlas`."""

    def __init__(self, template: Template, atlas: Scaled) -> None:
        self._affine, self._cell, slice_axis = atlas.affine, template.levels[-1].cell, slice_axis_of(atlas.spacing)
        self._axis = np.eye(3)[2 if slice_axis is None else slice_axis]
        image, self._to_atlas = template.finest()
        offsets = np.indices(image.shape).T / np.subtract(image.shape, 1) - 0.5
        weights = np.exp(-0.5 * np.sum((offsets / FOCUS) ** 2, axis=-1)).T
        contrast = local_contrast(image.astype(np.float32))
        self._pattern = (weights * contrast / np.sqrt(np.sum(weights * contrast**2) * weights.sum() + 1e-9)).astype(
            np.float32
        )

    def view(self, scan: Scaled) -> View:
        data, to_voxels = shrink(scan.data[scan.filled], 0.5 * self._cell / scan.spacing)
        spacing, axes = scan.spacing * np.diag(to_voxels)[:3], matching_axes(self._affine, scan.affine)
        shape = np.ceil((data.shape * spacing) @ np.abs(axes) / self._cell).astype(int)
        matrix = _centred(axes * self._cell / spacing[:, None], shape, data.shape)
        blurred = ndimage.gaussian_filter(data, 0.5 * self._cell / spacing, mode="nearest")
        image = local_contrast(resample(blurred, matrix, tuple(shape), extend=True))
        return View(image, translation([side.start for side in scan.filled]) @ to_voxels @ matrix)

    def score(self, view: View, to_scan: np.ndarray) -> float:
        """The local correlation at a pose. What lies outside the scan counts as 0."""
        matrix = np.linalg.inv(view.matrix) @ to_scan @ self._to_atlas
        return float(np.sum(self._pattern * resample(view.image, matrix, self._pattern.shape)))

    def _matches(self, view: View, angles: Iterable[float], sizes: Iterable[float]) -> list[Match]:
        """The best position for each angle and size."""
        shape = np.ceil(max(SIZES) * np.array(self._pattern.shape)).astype(int)
        padded = [fft.next_fast_len(int(side), True) for side in view.image.shape + shape // 2]
        spectrum, found = fft.rfftn(view.image, padded), []
        for angle, size in itertools.product(angles, sizes):
            rotation = Rotation.from_rotvec(angle * self._axis, degrees=True).as_matrix()
            to_pattern = _centred(rotation / size, shape, self._pattern.shape)
            pattern = resample(self._pattern, to_pattern, tuple(shape)) / size**3
            scores = fft.irfftn(spectrum * fft.rfftn(pattern, padded).conj(), padded)
            corner = (np.unravel_index(scores.argmax(), padded) + shape // 2) % padded - shape // 2
            to_scan = view.matrix @ translation(corner) @ np.linalg.inv(self._to_atlas @ to_pattern)
            found.append(Match(scores.max() * (ROTATED_SHARE if 45 < angle % 360 < 315 else 1), angle, to_scan))
        return sorted(found, key=lambda one: -one.score)

    def __call__(self, view: View, rotates: bool) -> list[Alignment]:
        """The best first, and each at another angle. The few best are refined."""
        rough = self._matches(view, ANGLES if rotates else [0], SIZES[:1])[:REFINED]
        rough = [one for one in rough if one.score >= PROMISING * rough[0].score] or rough[:1]
        matches = [self._matches(view, one.angle + FINER_ANGLES, SIZES)[0] for one in rough]
        return [Alignment(one.to_scan, float(one.score)) for one in sorted(matches, key=lambda one: -one.score)]


def _centred(linear: np.ndarray, shape: Iterable[int], other: Iterable[int]) -> np.ndarray:
    """From a grid of `shape` to one of the `other` shape, with their middles joined."""
    return from_matvec(linear, (np.array(other) - 1) / 2) @ translation(-(np.array(shape) - 1) / 2)
