"""A checked 3D array with its geometry, and the way back to the order in which it was stored."""

import hashlib
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import orientations


@dataclass(frozen=True)
class Volume:
    """`data` is in RAS order and `affine` in millimetres, whatever the file used.

    `header` describes the grid as it was stored, and `order` is the nibabel orientation of its axes.
    `source` is what messages call the volume.
    """

    data: np.ndarray
    affine: np.ndarray
    header: Any
    order: np.ndarray
    source: str

    @classmethod
    def from_stored(cls, data: np.ndarray, affine: np.ndarray, source: str, header: Any = None) -> "Volume":
        """Reorder an array whose `affine` leads to RAS millimetres."""
        if header is None:
            header = nifti_header(data.shape, affine)
        order = orientations.io_orientation(affine)
        ras = np.ascontiguousarray(orientations.apply_orientation(data, order))
        return cls(ras, affine @ orientations.inv_ornt_aff(order, data.shape), header, order, source)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def same_grid(self, other: "Volume") -> bool:
        """Whether every voxel lies within a tenth of a voxel of its counterpart."""
        if self.data.shape != other.data.shape:
            return False
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * self.data.shape
        apart = nib.affines.apply_affine(self.affine, corners) - nib.affines.apply_affine(other.affine, corners)
        return bool(np.abs(apart).max() < 0.1 * self.spacing.min())

    def digest(self) -> str:
        """Names the voxel values, whatever their type or order on disk."""
        digest = hashlib.sha256(str(self.data.shape).encode())
        for plane in self.data:
            digest.update(plane.astype(np.float32).tobytes())
        return digest.hexdigest()[:24]

    def as_image(self, array: np.ndarray) -> nib.Nifti1Image:
        """Put an array on this grid, (x, y, z, ...), in the stored order under the stored geometry, unscaled."""
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self.order)
        kind = nib.Nifti2Image if isinstance(self.header, nib.Nifti2Header) else nib.Nifti1Image
        header = kind.header_class()
        stored = orientations.apply_orientation(array, back)
        header.set_data_shape(stored.shape)
        header.set_data_dtype(array.dtype)
        for field in _GEOMETRY:
            header[field] = self.header[field]
        header["pixdim"][:4] = self.header["pixdim"][:4]
        return kind(stored, header.get_best_affine(), header)


_GEOMETRY = (
    "qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z",
    "srow_x", "srow_y", "srow_z", "xyzt_units",
)  # fmt: skip


def nifti_header(shape: tuple[int, ...], affine: np.ndarray) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    return header
