"""Bring labels onto the grid of their scan, if they were saved on another grid of the same world."""

import itertools
from dataclasses import replace

import nibabel as nib
import numpy as np

from data_util.errors import InputError, warn
from data_util.geometry.resample import resample, resample_classes, translation
from data_util.volume import Volume

CLOSE = 0.1  # voxels
MOST_LOST = 0.1  # of the labelled voxels, that may lie outside the scan


def _corners(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(shape) - 1)


def _readings(labels: Volume, grid: Volume) -> list[np.ndarray]:
    """From the grid's voxels to the labels', for each way to read the two headers. The likeliest comes first."""
    pairs = list(itertools.product(*([one.affine, one.itk_affine, *one.others] for one in (labels, grid))))
    # If ITK saved the labels, it had read the scan too. It never writes a NIfTI header whose two forms disagree.
    if labels.itk is not None and (labels.header is None or np.allclose(labels.itk, labels.affine, atol=1e-3)):
        pairs.insert(0, (labels.itk, grid.itk_affine))
    return [np.linalg.inv(theirs) @ ours for theirs, ours in pairs]


def _is_whole(matrix: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether each voxel of a grid of `shape` falls on one of the other grid, and neighbours on neighbours."""
    whole = np.round(matrix)
    error = nib.affines.apply_affine(matrix, _corners(shape)) - nib.affines.apply_affine(whole, _corners(shape))
    return np.abs(error).max() < CLOSE and (np.abs(whole[:3, :3]).sum(axis=0) == 1).all()


def _span(matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The first and the last of the other grid's voxels, (2, 3), that a grid of `shape` reaches."""
    corners = nib.affines.apply_affine(matrix, _corners(shape))
    return np.round([corners.min(axis=0), corners.max(axis=0)]).astype(int)


def _belongs_elsewhere(labels: Volume, grid: Volume, matrix: np.ndarray) -> bool:
    """Whether the labels seem to be another scan's, not a crop. A study's scans often share an origin or spacing."""
    ours, theirs = (np.array(one.stored(one.data).shape) for one in (grid, labels))
    stored = labels.to_stored @ matrix @ np.linalg.inv(grid.to_stored)
    same_voxels = np.allclose(stored[:3, :3], np.eye(3), atol=1e-3)
    if (
        len(set(theirs)) == 1
        and np.ptp(labels.spacing) < 1e-3 * labels.spacing.min()
        and not (same_voxels and (ours == theirs).all())
    ):
        return False  # FreeSurfer's conformed cube
    if grid.data.shape == labels.data.shape:
        return True
    same_origin = np.abs(stored[:3, 3]).max() < (CLOSE if same_voxels else 1)
    if not same_voxels:
        other_extent = np.abs(np.abs(stored[:3, :3]) @ ours - theirs) > np.maximum(0.05 * theirs, 2)
        return bool(same_origin and other_extent.any())
    first, last = _span(stored, tuple(ours))
    nested = ((first <= 0) & (last >= theirs - 1)).all() or ((first >= 0) & (last <= theirs - 1)).all()
    tight = all(np.take(labels.data, end, axis).any() for axis in range(3) for end in (0, -1))
    return not (_is_whole(stored, tuple(ours)) and nested and (not same_origin or (tight and (theirs < ours).all())))


def _has_another_scans_grid(labels: Volume, grid: Volume, matrix: np.ndarray) -> bool:
    """Slicer saves a segmentation on its scan's whole grid, or cropped to its labels. DICOM lists only some slices."""
    stored = labels.to_stored @ matrix @ np.linalg.inv(grid.to_stored)
    starts_alike = np.allclose(stored, np.eye(4), atol=1e-3)
    return labels.source.endswith("nrrd") and starts_alike and _belongs_elsewhere(labels, grid, matrix)


def _refusal(labels: Volume, grid: Volume, cause: str) -> InputError:
    return InputError(
        f"{labels.source} does not fit {grid.source}: {cause}. Give this scan's own labels, saved on its voxel grid."
    )


def _moved(labels: Volume, grid: Volume) -> np.ndarray:
    shape, readings = grid.data.shape, _readings(labels, grid)
    whole = [np.round(matrix) for matrix in readings if _is_whole(matrix, shape)]
    same_voxels = [m for m in whole if (_span(m, shape) == [(0, 0, 0), np.subtract(labels.data.shape, 1)]).all()]
    if same_voxels:
        # A viewer saves labels in the order of their scan, whatever it made of that scan's header.
        in_order = np.linalg.inv(labels.to_stored) @ grid.to_stored
        matrix = next((m for m in same_voxels if np.allclose(m, in_order)), same_voxels[0])
        return labels.data if (matrix == np.eye(4)).all() else resample(labels.data, matrix, shape, nearest=True)
    matrix = whole[0] if whole else readings[0]
    if _has_another_scans_grid(labels, grid, matrix) if labels.segments else _belongs_elsewhere(labels, grid, matrix):
        sizes = [" x ".join(map(str, one.data.shape)) for one in (labels, grid)]
        if sizes[0] == sizes[1]:
            raise _refusal(labels, grid, "their headers give different positions, orientations or voxel sizes")
        raise _refusal(labels, grid, f"the label map has {sizes[0]} voxels, but the scan has {sizes[1]}")
    voxels = np.argwhere(labels.data)
    at = nib.affines.apply_affine(np.linalg.inv(matrix), voxels[:: 1 + len(voxels) // 200_000])
    lost = float(np.mean(((at < -1 + CLOSE) | (at > np.array(shape) - CLOSE)).any(axis=1))) if len(at) else 0.0
    if lost > MOST_LOST:
        raise _refusal(labels, grid, f"according to their headers, {lost:.0%} of the labels lie outside the scan")
    if lost:
        warn(f"{labels.source}: {lost:.1%} of the labelled voxels lie outside {grid.source}, and were left out.")
    if whole:
        if not labels.segments:
            warn(
                f"{labels.source} has a different field of view from {grid.source}, and was cropped or padded to match."
            )
        return resample(labels.data, matrix, shape, nearest=True)
    warn(f"{labels.source} has a different voxel grid from {grid.source}, and was resampled to match.")
    ids = np.union1d([0], labels.data).astype(np.int32)
    return ids[resample_classes(np.searchsorted(ids, labels.data), matrix, shape)]


def fitted(labels: Volume, grid: Volume) -> Volume:
    """The labels with the geometry of `grid`. Raises if they seem to belong to another scan."""
    return replace(grid, data=_moved(labels, grid), source=labels.source, segments=labels.segments)


def widened(labels: Volume, other: Volume) -> Volume:
    """The same labels, padded until their grid holds that of `other`."""
    first, last = _span(np.linalg.inv(labels.affine) @ other.affine, other.data.shape)
    limit = 2 * max(*labels.data.shape, *other.data.shape)  # `fitted` reports grids that lie farther apart.
    before, after = np.clip([-first, last + 1 - labels.data.shape], 0, limit)
    data = np.pad(labels.data, np.transpose([before, after]))
    padded = Volume.from_stored(data, labels.affine @ translation(-before), labels.source)
    return replace(padded, segments=labels.segments)
