"""Find the atlas's organs in a body, by trying every position.

Both images are reduced to their local contrast, so neither a coil's glare nor the amount of fat decides the match.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.descent import Template
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample, shrink, translation
from data_util.geometry.slices import matching_axes, slice_axis_of
from data_util.geometry.starts import Alignment

CONTRAST_OVER = 2.5  # cells
FLAT = 0.03  # a deviation of intensity, under which it is noise and is not raised
FOCUS = 0.33  # the deviation of the weights around the middle of the box, as a share of its sides
SIZES = 1.0, 1.15, 0.87
ANGLES, FINER_ANGLES = range(0, 360, 30), (-10, 10)  # degrees, in the plane of thick slices
ROTATED_SHARE = 0.9  # of a rotated match's score that counts. Among many tries, a wrong one may win narrowly


def local_contrast(image: np.ndarray) -> np.ndarray:
    """With a mean of 0 and a deviation of 1 in each neighbourhood. Voxels of 0 are unknown, and stay 0."""
    known = (image > 0).astype(np.float32)
    share = np.maximum(ndimage.gaussian_filter(known, CONTRAST_OVER), 1e-3)
    detail = known * (image - ndimage.gaussian_filter(image, CONTRAST_OVER) / share)
    return detail / np.sqrt(ndimage.gaussian_filter(detail**2, CONTRAST_OVER) / share + FLAT**2)


@dataclass(frozen=True)
class View:
    """A scan's local contrast, along those of its own axes that are most like the atlas's. `matrix` leads to its voxels."""

    image: np.ndarray
    matrix: np.ndarray


class Matcher:
    """Matches the finest level of a `template`, which was made from the `atlas`."""

    def __init__(self, template: Template, atlas: Scaled) -> None:
        self._affine, self._slice_axis, self._cell = atlas.affine, slice_axis_of(atlas.spacing), template.levels[-1].cell
        image, self._to_atlas = template.finest()
        offsets = np.indices(image.shape).T / np.subtract(image.shape, 1) - 0.5
        weights = np.exp(-0.5 * np.sum((offsets / FOCUS) ** 2, axis=-1)).T
        contrast = local_contrast(image.astype(np.float32))
        self._pattern = (weights * contrast / np.sum(weights * contrast**2)).astype(np.float32)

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

    def _best(self, view: View, angles: Iterable[float], sizes: Iterable[float]) -> tuple[float, float, float, np.ndarray]:
        """The score, the angle, the size, and the matrix from the atlas's voxels to the scan's."""
        shape = np.ceil(max(SIZES) * np.array(self._pattern.shape)).astype(int)
        padded = [fft.next_fast_len(int(side), True) for side in view.image.shape + shape // 2]
        spectrum, found = fft.rfftn(view.image, padded), []
        for angle, size in itertools.product(angles, sizes):
            rotation = Rotation.from_rotvec(angle * np.eye(3)[self._slice_axis or 0], degrees=True).as_matrix()
            to_pattern = _centred(rotation / size, shape, self._pattern.shape)
            pattern = resample(self._pattern, to_pattern, tuple(shape)) / size**3
            scores = fft.irfftn(spectrum * fft.rfftn(pattern, padded).conj(), padded)
            corner = (np.unravel_index(scores.argmax(), padded) + shape // 2) % padded - shape // 2
            to_scan = view.matrix @ translation(corner) @ np.linalg.inv(self._to_atlas @ to_pattern)
            found.append((scores.max() * (ROTATED_SHARE if 45 < angle % 360 < 315 else 1), angle, size, to_scan))
        return max(found, key=lambda one: one[0])

    def __call__(self, view: View, rotates: bool) -> Alignment:
        angles = ANGLES if rotates and self._slice_axis is not None else [0]
        angle = self._best(view, angles, SIZES[:1])[1]
        finer = [angle, *(angle + step for step in FINER_ANGLES if self._slice_axis is not None)]
        to_scan = self._best(view, finer, SIZES)[3]
        return Alignment(to_scan, self.score(view, to_scan))


def _centred(linear: np.ndarray, shape: Iterable[int], other: Iterable[int]) -> np.ndarray:
    """From a grid of `shape` to one of the `other` shape, with their middles joined."""
    return from_matvec(linear, (np.array(other) - 1) / 2) @ translation(-(np.array(shape) - 1) / 2)
