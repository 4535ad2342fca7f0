"""Bring any scan's intensities to one scale: 0 for empty background, about 1 for the brightest tissue."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from data_util.errors import InputError, warn
from data_util.volume import Volume

DARKEST, BRIGHTEST = 0.02, 1.5  # Tissue is clipped to this range, so that it never reads as background.
AIR_LEVEL = 0.05  # on that scale, above the darkest voxel. What is brighter counts as tissue
SOFT_TISSUE = -160.0, 240.0  # Hounsfield units
AIR, DENSE_BONE = -1000.0, 2000.0  # Hounsfield units
WINDOW_FLOOR = 0.2  # where a CT window's low end is put. Fat, lung and air share what lies below
NARROWEST_WINDOW = 150.0  # Hounsfield units
EVENED = 0.7  # the share of a slow change in brightness that is taken out
TARGET_BRIGHTNESS, DIM = 0.35, 0.05  # the local mean to aim for, and an offset that keeps the noise in air low
_BANDS = (-1100, -500, -250, -60, 150)  # Hounsfield units: where air, the gap above it, fat, soft tissue and bone begin
FEW = 0.01  # of a scan's voxels

Window = tuple[float, float]


@dataclass(frozen=True)
class Scaled:
    """Scaled intensities in RAS order. `masked` says that empty background surrounds the anatomy.

    `further` and `lead` are as in a `Volume`, but all contrasts lie on this grid.
    """

    data: np.ndarray
    affine: np.ndarray
    masked: bool
    further: tuple["Scaled | None", ...] = ()
    lead: int = 0

    @property
    def contrasts(self) -> list["Scaled | None"]:
        return [*self.further[: self.lead], replace(self, further=(), lead=0), *self.further[self.lead :]]

    def stacked(self, made_of: Callable[["Scaled", int], np.ndarray]) -> np.ndarray:
        """Stack `made_of(contrast, index)` along a last axis, if there are several contrasts. A missing one is 0."""
        arrays = [made_of(one, index) if one else None for index, one in enumerate(self.contrasts)]
        own = arrays[self.lead]
        assert own is not None
        return np.stack([np.zeros_like(own) if one is None else one for one in arrays], -1) if self.further else own

    def zoomed(self, factor: float) -> "Scaled":
        """With each voxel so many times as large."""
        further = tuple(one and one.zoomed(factor) for one in self.further)
        return replace(self, affine=np.diag([factor, factor, factor, 1]) @ self.affine, further=further)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def filled(self) -> tuple[slice, ...]:
        """The bounding box without blank margins. Results computed inside it do not change when a scan is padded."""
        return ndimage.find_objects((self.data > 0).view(np.uint8))[0]


def _subsample(data: np.ndarray, voxels: int) -> np.ndarray:
    """Whole rows along z, so that neighbours stay neighbours."""
    step = max(1, int(np.sqrt(data.size / voxels)))
    return data[::step, ::step]


def _fill_values(data: np.ndarray) -> list[float]:
    """The values that pad or mask a scan: they reach its faces, and lie in flat stretches."""
    faces = np.concatenate([np.take(data, [0, -1], axis).ravel() for axis in range(3)])
    values, counts = np.unique(faces[np.isfinite(faces)], return_counts=True)
    rows, fills = _subsample(data, 1_000_000), []
    for value in values[counts > 0.02 * faces.size]:
        same = rows == value
        if (same[..., 1:] & same[..., :-1]).sum() > 0.6 * same.sum():
            fills.append(value)
    return fills


def _tissue(data: np.ndarray, fills: list[float]) -> np.ndarray:
    tissue = np.isfinite(data)
    for value in fills:
        tissue &= data != value
    return tissue


def _shares(scan: Volume) -> np.ndarray:
    """The shares of a scan's voxels in each of the `_BANDS` of Hounsfield units. Its padding is left out."""
    sample = _subsample(scan.data, 200_000)
    sample = sample[np.isfinite(sample)]
    floor = sample.min(initial=0)
    if floor < _BANDS[0]:
        sample = sample[sample > floor]
    elif floor < _BANDS[2]:  # Air that a window has clipped
        sample = np.where(sample == floor, AIR, sample)
    return np.bincount(np.digitize(sample.ravel(), _BANDS), minlength=len(_BANDS) + 1) / max(sample.size, 1)


def in_hounsfield(scan: Volume) -> bool:
    """CT has air or fat, soft tissue, little between lung and fat, and nothing below air. Signed MR has no such gap."""
    impossible, air, gap, fat, soft, _ = _shares(scan)
    has_gap = gap < FEW or (gap < air and gap < 0.35 * (fat + soft))
    return bool(impossible < FEW < air + fat and soft > FEW and has_gap)


def is_ct(scan: Volume) -> bool:
    """A stricter test than `in_hounsfield`. Without air, signed MR of low gain can resemble CT."""
    return bool(_shares(scan)[:2].sum() > FEW) and in_hounsfield(scan)


def ct_window(atlas: Volume, labelled: np.ndarray) -> Window | None:
    """The Hounsfield units of the `labelled` voxels, with some room; or None if the atlas is not CT."""
    if not in_hounsfield(atlas):
        return None
    low, high = np.nanpercentile(atlas.data[labelled], [1, 99])
    room = max(0.2 * (high - low), (NARROWEST_WINDOW - (high - low)) / 2)
    return float(low - room), float(high + room)


def _windowed(scan: Volume, window: Window) -> Scaled:
    if not in_hounsfield(scan):
        warn(
            f"{scan.source} does not look like CT in Hounsfield units, but the run is for CT. If the scan is "
            "CT, export it again with its rescale intercept. If all your scans are MR with negative "
            "values, train with the setting hounsfield = false."
        )
    low, high = window
    units = [min(AIR, low - 100), low, high, max(DENSE_BONE, high + 1000)]
    data = np.empty(scan.data.shape, np.float32)
    for plane, stored in zip(data, scan.data, strict=True):
        plane[:] = np.where(np.isfinite(stored), np.interp(stored, units, [DARKEST, WINDOW_FLOOR, 1, BRIGHTEST]), 0)
    return Scaled(data, scan.affine, masked=False)


def scale(scan: Volume, window: Window | None = None) -> Scaled:
    """Map the tissue's 0.5th and 99.5th percentiles to 0.02 and 1, which undoes any slope and offset.

    With a `window`, the scan is CT: a Hounsfield unit then gets the same value in every scan.
    """
    if window is not None:
        return _windowed(scan, window)
    fills = _fill_values(scan.data)
    rows = _subsample(scan.data, 2_000_000)
    tissue = rows[_tissue(rows, fills)]
    low, high = np.percentile(tissue, [0.5, 99.5]) if tissue.size > 50 else (0, 0)
    if not high > low:
        raise InputError(
            f"{scan.source} is blank or a mask: its foreground has only one intensity. Give the scan itself."
        )
    data = np.empty(scan.data.shape, np.float32)
    gain = (1 - DARKEST) / (float(high) - float(low))
    for plane, stored in zip(data, scan.data, strict=True):  # By planes, to spare a large scan's memory.
        scaled = np.clip((stored - np.float64(low)) * gain + DARKEST, DARKEST, BRIGHTEST)
        plane[:] = np.where(_tissue(stored, fills), scaled, 0)
    return Scaled(data, scan.affine, masked=tissue.size < 0.9 * rows.size)


def tissue_of(image: np.ndarray) -> np.ndarray:
    """Where a scaled image shows more than air. In a CT that was clipped, air has the value of the clipping."""
    return image > max(image.min(), DARKEST) + AIR_LEVEL


def even_brightness(image: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Even out a scaled MR image's brightness over `sigma` voxels, (3,). Tissue next to a coil outshines the rest."""
    box = np.round(2.5 * sigma).astype(int) // 2 * 2 + 1  # Twice over, a box of this side blurs as that Gaussian does.
    filled = (image > 0).astype(np.float32)
    light, share = (ndimage.uniform_filter(ndimage.uniform_filter(one, box), box) for one in (image, filled))
    light = np.maximum(light, 0) / np.maximum(share, 1e-3) + DIM
    return np.where(image > 0, np.clip(image * (TARGET_BRIGHTNESS / light) ** EVENED, DARKEST, BRIGHTEST), 0)


def correct_bias(image: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    """N4 on a scaled MR image. The field is smooth, so it is fitted to about 20 voxels a side of `where`."""
    full = sitk.GetImageFromArray(image * where)
    small = sitk.Shrink(full, [-(-side // 22) for side in full.GetSize()])
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([20, 20, 20])
    n4.Execute(small, small > 0.1)
    field = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(full))
    corrected = image / np.exp(field)
    return np.minimum(corrected / np.percentile(corrected[image > 0], 99.5), BRIGHTEST).astype(np.float32)
