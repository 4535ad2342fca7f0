"""A checked array with its geometry, and the way back to the order in which it was stored."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import orientations

Colour = tuple[int, ...]  # red, green and blue, from 0 to 255


@dataclass(frozen=True)
class Segment:
    """A structure as a labelling tool describes it."""

    id: int
    name: str
    colour: Colour | None = None


@dataclass(frozen=True)
class Volume:
    """`data` is in RAS order and `affine` in millimetres, whatever the file used.

    `header` describes the grid as it was stored, and `order` is the nibabel orientation of its axes.
    `source` is what messages call the volume.

    Programs read ambiguous headers differently. `itk` is the affine that ITK, and so 3D Slicer and ITK-SNAP, may
    give the same voxels, and `others` are any other possible affines. A label map may name its `segments`.

    `data` is (x, y, z) or, in a time series, (x, y, z, frames). A scan may bring its patient's `further` contrasts,
    each on its own grid, or None if it is missing. `lead` is this volume's index among all contrasts:
    0, unless the first contrast is missing. `fourth_axis` says what that axis holds, if the header says that it is not
    time. `unit` is that of a map's values, if it is known.
    """

    data: np.ndarray
    affine: np.ndarray
    header: Any
    order: np.ndarray
    source: str
    itk: np.ndarray | None = None
    others: tuple[np.ndarray, ...] = ()
    segments: tuple[Segment, ...] = ()
    further: tuple["Volume | None", ...] = ()
    lead: int = 0
    has_stated_size: bool = False
    fourth_axis: str = ""
    unit: str = ""

    @classmethod
    def from_stored(
        cls,
        data: np.ndarray,
        affine: np.ndarray,
        source: str,
        header: Any = None,
        itk: np.ndarray | None = None,
        others: Sequence[np.ndarray] = (),
        fourth_axis: str = "",
    ) -> "Volume":
        """Reorder an array, whose affines lead to RAS millimetres."""
        if header is None:
            header = nifti_header(data.shape, affine)
        order = orientations.io_orientation(affine)
        ras = orientations.apply_orientation(data, order)
        # Each frame of a series is one block of memory.
        ras = (
            np.moveaxis(np.ascontiguousarray(np.moveaxis(ras, 3, 0)), 0, 3)
            if ras.ndim == 4
            else np.ascontiguousarray(ras)
        )
        to_stored = orientations.inv_ornt_aff(order, data.shape)
        itk = None if itk is None else itk @ to_stored
        others = tuple(other @ to_stored for other in others)
        return cls(ras, affine @ to_stored, header, order, source, itk, others, fourth_axis=fourth_axis)

    @property
    def contrasts(self) -> list["Volume | None"]:
        return [*self.further[: self.lead], self, *self.further[self.lead :]]

    @property
    def is_series(self) -> bool:
        return self.data.ndim == 4

    @property
    def frames(self) -> list["Volume"]:
        """A view of each frame. A 3D volume has one frame: itself."""
        return [self.frame(index) for index in range(self.data.shape[3] if self.is_series else 1)]

    def frame(self, index: int) -> "Volume":
        """One frame, with its further contrasts. A 3D contrast is used for every frame."""
        if not self.is_series:
            return self
        return replace(
            self, data=self.data[..., index], further=tuple(one and one.frame(index) for one in self.further)
        )

    def with_voxels_scaled(self, factor: float) -> "Volume":
        """With the voxel size that the user has stated. Other programs, and our outputs' headers, keep the file's."""
        affine = np.diag([factor, factor, factor, 1]) @ self.affine
        return replace(self, affine=affine, itk=self.itk_affine, has_stated_size=True)

    @property
    def itk_affine(self) -> np.ndarray:
        return self.affine if self.itk is None else self.itk

    @property
    def to_stored(self) -> np.ndarray:
        """From the voxels of `data` to those of the file."""
        return orientations.inv_ornt_aff(self.order, self.stored(self.data).shape)

    def stored(self, array: np.ndarray) -> np.ndarray:
        """A view of an array on this grid, (x, y, z, ...), in the file's order."""
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self.order)
        return orientations.apply_orientation(array, back)

    def in_ras(self, stored: np.ndarray) -> np.ndarray:
        """The inverse of `stored`."""
        return orientations.apply_orientation(stored, self.order)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def same_grid(self, other: "Volume") -> bool:
        """Whether every voxel lies within a tenth of a voxel of its counterpart."""
        if self.data.shape[:3] != other.data.shape[:3]:
            return False
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * self.data.shape[:3]
        apart = nib.affines.apply_affine(self.affine, corners) - nib.affines.apply_affine(other.affine, corners)
        return bool(np.abs(apart).max() < 0.1 * self.spacing.min())

    def digest(self) -> str:
        """A hash of the voxel values, whatever their type or order on disk."""
        digest = hashlib.sha256(str(self.data.shape).encode())
        for plane in self.data:
            digest.update(plane.astype(np.float32).tobytes())
        return digest.hexdigest()[:24]

    def identity(self) -> str:
        """A hash of the voxel values and the geometry, whatever the file's name, format or order of axes."""
        voxel = self.spacing.min()
        # Formats round a header differently. The odd offset keeps round numbers away from the rounding's boundaries.
        steps = np.append(1000 * self.affine[:3, :3] / voxel, 10 * self.affine[:3, 3] / voxel)
        geometry = np.floor(np.append(steps, 1000 * np.log(voxel)) + 0.5371).astype(np.int64)
        return hashlib.sha256(self.digest().encode() + geometry.tobytes()).hexdigest()[:24]

    def as_image(self, array: np.ndarray) -> nib.Nifti1Image:
        """Put an array on this grid, (x, y, z, ...), in the stored order under the stored geometry, unscaled."""
        kind = nib.Nifti2Image if isinstance(self.header, nib.Nifti2Header) else nib.Nifti1Image
        header = kind.header_class()
        stored = self.stored(array)
        header.set_data_shape(stored.shape)
        header.set_data_dtype(array.dtype)
        for field in _GEOMETRY:
            header[field] = self.header[field]
        axes = 1 + self.data.ndim
        header["pixdim"][:axes] = self.header["pixdim"][:axes]
        header["toffset"] = self.header["toffset"] if self.is_series else 0
        return kind(stored, header.get_best_affine(), header)


_GEOMETRY = (
    "qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z",
    "srow_x", "srow_y", "srow_z", "xyzt_units",
)  # fmt: skip


def same_affine(first: np.ndarray, second: np.ndarray) -> bool:
    """To a thousandth of a voxel, however small that is."""
    return bool(np.allclose(first, second, atol=1e-3 * np.linalg.norm(first[:3, :3], axis=0).min()))


def squared(affine: np.ndarray) -> np.ndarray:
    """Without the shear of a tilted gantry, as ITK has it: the slices stay, and are stacked along their normal."""
    across, down, step = affine[:3, :3].T
    normal = np.cross(across, down)
    result = affine.copy()
    result[:3, 2] = normal / np.linalg.norm(normal) * np.linalg.norm(step) * np.sign(normal @ step)
    return result


def nifti_header(shape: tuple[int, ...], affine: np.ndarray) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(squared(affine), "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    return header


def joined(frames: Sequence[np.ndarray], like: Volume) -> np.ndarray:
    """Join one array per frame into a single array with the shape of `like.data`."""
    return np.moveaxis(np.stack(frames), 0, 3) if like.is_series else frames[0]


def split(array: np.ndarray) -> list[np.ndarray]:
    """The inverse of `joined`."""
    return list(np.moveaxis(array, 3, 0)) if array.ndim == 4 else [array]
