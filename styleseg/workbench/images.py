"""A scan as the page shows it."""

import gzip
import io
from dataclasses import replace

import nibabel as nib
import numpy as np

from data_util.geometry.intensity import SOFT_TISSUE, is_ct
from data_util.geometry.resample import resample
from data_util.geometry.slices import slice_axis_of
from data_util.pictures import panel
from data_util.volume import Volume


def _window(scan: Volume) -> tuple[float, float]:
    sample = scan.data[::2, ::2, ::2]
    sample = sample[np.isfinite(sample)]
    low, high = SOFT_TISSUE if is_ct(scan) else np.percentile(sample, [0.5, 99.7])
    return (float(low), float(high)) if high > low else (float(sample.min()), float(sample.max()) + 1)


def in_contrast(scan: Volume, index: int) -> Volume:
    """On the scan's own grid, by their headers. For one that is missing, the scan itself."""
    other = scan.contrasts[index] or scan
    if other.same_grid(scan):
        return replace(scan, data=other.data)
    to_other = np.linalg.inv(other.affine) @ scan.affine
    return replace(scan, data=resample(other.data.astype(np.float32), to_other, scan.data.shape))


def for_the_viewer(scan: Volume) -> bytes:
    """A gzipped NIfTI in RAS order, squared to its own grid. So a voxel drawn there is a voxel of the scan."""
    affine = np.diag([*scan.spacing, 1])
    affine[:3, 3] = -scan.spacing * (np.array(scan.data.shape) - 1) / 2
    is_narrow = scan.data.dtype in (np.uint8, np.int16, np.uint16)
    image = nib.Nifti1Image(
        scan.data if is_narrow else np.nan_to_num(scan.data.astype(np.float32), posinf=0, neginf=0), affine
    )
    image.header["cal_min"], image.header["cal_max"] = _window(scan)
    return gzip.compress(image.to_bytes(), 1)


def thumbnail(scan: Volume) -> bytes:
    """The middle slice, as a JPEG."""
    axis, (low, high), file = slice_axis_of(scan.spacing), _window(scan), io.BytesIO()
    axis = 2 if axis is None else axis
    across, up = np.delete(scan.spacing, axis)
    middle = np.moveaxis(scan.data, axis, 0)[scan.data.shape[axis] // 2]
    panel((middle - low) / (high - low), None, np.zeros(0), up / across).save(file, "JPEG")
    return file.getvalue()
