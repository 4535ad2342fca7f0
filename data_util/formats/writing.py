"""Make the extra images of `predict --save`, on a scan's own grid."""

import nibabel as nib
import numpy as np

from data_util.formats.header import LPS
from data_util.geometry.resample import resample
from data_util.volume import Volume, nifti_header, same_affine

LEAST_MARGIN = 3 / 255  # in probability: enough to outlast the rounding to 8 bits


def probability_image(
    scan: Volume, probabilities: np.ndarray, to_working: np.ndarray, classes: np.ndarray
) -> nib.Nifti1Image:
    """From (x, y, z, classes) in the working space. Stored in 8 bits, with a slope that leads back to 0 to 1.

    `classes` are the final labels on the scan's grid. Where post-processing has changed a voxel's class, the
    probability of that class is raised until it is just the highest.
    """
    stored = np.empty((*scan.data.shape, probabilities.shape[-1]), np.uint8, order="F")
    for index in range(stored.shape[-1]):
        outside = float(index == 0)  # Beyond the working space lies background.
        moved = resample(probabilities[..., index].astype(np.float32) - outside, to_working, scan.data.shape) + outside
        stored[..., index] = np.rint(255 * moved)
    # Not by argmax, which would copy all the classes. A tie counts, as another reader may break it the other way.
    own = np.take_along_axis(stored, classes[..., None], -1)[..., 0]
    overruled = sum(stored[..., index] >= own for index in range(stored.shape[-1])) > 1
    rows, chosen = stored[overruled] / 255, np.eye(stored.shape[-1])[classes[overruled]]
    gap = np.max(rows, -1, keepdims=True) - np.sum(rows * chosen, -1, keepdims=True) + LEAST_MARGIN
    stored[overruled] = np.rint(255 * (rows + gap * chosen) / (1 + gap))
    image = scan.as_image(stored)
    image.header.set_slope_inter(1 / 255, 0)
    return image


def atlas_positions(scan: Volume, field: np.ndarray, to_working: np.ndarray) -> np.ndarray:
    """For each voxel of a scan, the working voxel of the atlas that it reads, (3, x, y, z).

    `field` is (x, y, z, 3) on the working grid, and `to_working` leads from the scan's voxels to that grid.
    """
    axes = np.ix_(*(np.arange(side, dtype=np.float32) for side in scan.data.shape))
    positions = np.stack(
        [resample(np.ascontiguousarray(field[..., i]), to_working, scan.data.shape, extend=True) for i in range(3)]
    )
    for position, row in zip(positions, to_working.astype(np.float32), strict=False):
        position += row[0] * axes[0] + row[1] * axes[1] + row[2] * axes[2] + row[3]
    return positions


def displacement_image(scan: Volume, positions: np.ndarray, atlas_affine: np.ndarray) -> nib.Nifti1Image:
    """An ITK displacement field: from each voxel of the scan to its point in the atlas, in LPS millimetres.

    `atlas_affine` leads from `positions` to RAS millimetres. Both ends are where ITK places their scans.
    """
    field = np.empty((*scan.data.shape, 1, 3), np.float32)
    rest = np.indices(scan.data.shape[1:])
    for x in range(scan.data.shape[0]):
        own = nib.affines.apply_affine(LPS @ scan.itk_affine, np.stack([np.full_like(rest[0], x), *rest], axis=-1))
        field[x, :, :, 0] = nib.affines.apply_affine(LPS @ atlas_affine, np.moveaxis(positions[:, x], 0, -1)) - own
    image = scan.as_image(field)
    if not same_affine(scan.itk_affine, scan.affine):
        affine = scan.itk_affine @ np.linalg.inv(scan.to_stored)
        image = nib.Nifti1Image(image.dataobj, affine, nifti_header(image.shape, affine))
    image.header.set_intent("vector")
    return image
