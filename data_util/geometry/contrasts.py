"""Bring a patient's further contrasts onto the grid of the first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy.special import entr

from data_util.errors import InputError, warn
from data_util.geometry.intensity import DARKEST, Scaled, Window, scale
from data_util.geometry.resample import resample, shrink
from data_util.geometry.rigid import coregister
from data_util.volume import Volume

NOTABLE_MM, NOTABLE_GAIN = 2.0, 1.05  # a movement, and the ratio of mutual information that undoing it gives
BINS = 24
MOST_MASK_VALUES = 16


def _by_headers(first: Scaled, other: Scaled) -> np.ndarray:
    return np.linalg.inv(other.affine) @ first.affine


def _moved(first: Scaled, other: Scaled, matrix: np.ndarray) -> np.ndarray:
    """Beyond its field of view, a contrast is 0, as it is where it is missing."""
    if first.data.shape == other.data.shape and np.allclose(matrix, np.eye(4), atol=1e-3):
        return other.data
    data, to_voxels = shrink(other.data, np.linalg.norm(matrix[:3, :3], axis=1))
    return resample(data, np.linalg.inv(to_voxels) @ matrix, first.data.shape)


def _registered(first: Scaled, other: Scaled, source: str) -> np.ndarray:
    try:
        return coregister(first, other, from_headers=True)
    except RuntimeError as error:
        raise InputError(
            f"{source} cannot be registered to the patient's first contrast. Check that both scans show the same part "
            "of the body."
        ) from error


def _is_mask(volume: Volume) -> bool:
    return len(np.unique(volume.data[::2, ::2, ::2])) <= MOST_MASK_VALUES and volume.data.min() == 0


def _scaled_further(volume: Volume, window: Window | None) -> Scaled:
    """A further channel may be a mask, whose background is no padding."""
    if not _is_mask(volume):
        return scale(volume, window)
    return Scaled(
        (DARKEST + (1 - DARKEST) * volume.data / volume.data.max()).astype(np.float32), volume.affine, masked=False
    )


def scale_all(scan: Volume, windows: Sequence[Window | None], registers: bool) -> Scaled:
    """Scale each contrast by its own percentiles or window. Align them by header, or rigidly if `registers`."""
    first, further = scale(scan, windows[scan.lead]), list[Scaled | None]()
    for other, window in zip(scan.further, [*windows[: scan.lead], *windows[scan.lead + 1 :]], strict=False):
        if other is None:
            further.append(None)
            continue
        scaled = _scaled_further(other, window)
        data = _moved(
            first,
            scaled,
            _registered(first, scaled, other.source)
            if registers and not _is_mask(other)
            else _by_headers(first, scaled),
        )
        if not data.any():
            raise InputError(
                f"{other.source} lies outside {scan.source}, according to their headers. Correct the wrong header, or "
                "remove that contrast's file from the folder."
            )
        further.append(replace(scaled, data=data, affine=first.affine))
    return replace(first, further=tuple(further), lead=scan.lead)


def _mutual_information(first: np.ndarray, other: np.ndarray) -> float:
    joint = np.histogram2d(first[::2, ::2].ravel(), other[::2, ::2].ravel(), BINS)[0]
    joint /= joint.sum()
    return float(entr(joint.sum(0)).sum() + entr(joint.sum(1)).sum() - entr(joint).sum())


def warn_of_movement(scan: Volume, windows: Sequence[Window | None]) -> None:
    """Name each further contrast that a rigid registration fits clearly better than its header does."""
    first = scale(scan, windows[scan.lead])
    for volume, window in zip(scan.contrasts, windows, strict=True):
        if volume is None or volume is scan or _is_mask(volume):
            continue
        other = scale(volume, window)
        matrices = _by_headers(first, other), _registered(first, other, volume.source)
        before, after = (_mutual_information(first.data, _moved(first, other, matrix)) for matrix in matrices)
        tissue = 4 * np.argwhere(first.data[::4, ::4, ::4] > np.mean(first.data))
        places = [apply_affine(other.affine @ matrix, tissue) for matrix in matrices]
        apart = np.linalg.norm(places[0] - places[1], axis=1).mean()
        if apart > max(NOTABLE_MM, scan.spacing.min(), volume.spacing.min()) and after > NOTABLE_GAIN * before:
            warn(
                f"{volume.source} is misaligned with {scan.source} by about {apart:.0f} mm. If the patient moved "
                "between the scans, train with --register-contrasts."
            )
