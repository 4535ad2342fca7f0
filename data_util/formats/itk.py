"""NRRD and MetaImage, through SimpleITK."""

import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from data_util.errors import InputError
from data_util.formats.header import LPS, assume_orientation, checked_shape, usable
from data_util.volume import Volume

LONGEST_HEADER = 4_000_000  # bytes. 3D Slicer writes about 600 for each segment
_MILLIMETRES = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001, b"micron": 0.001, b"microns": 0.001}
_ORIENTED = rb"(?mi)^(space *: *(left|right|RAS|LAS|LPS)|(TransformMatrix|Orientation|Rotation) *=)"
_LISTED = rb"(?mi)^kinds:.* (list|time|vector)\b"

sitk.ProcessObject.SetGlobalWarningDisplay(False)


def describe(path: Path, driver: str) -> sitk.ImageFileReader:
    """A reader that has read the header, and no voxel."""
    if re.search("[\ud800-\udfff]", str(path)):  # ITK would abort the process.
        raise InputError(
            f"{path} cannot be opened, because its path is in a legacy code page, not in UTF-8. Rename the file or "
            "folder, using only English letters and digits."
        )
    reader = sitk.ImageFileReader()
    reader.SetImageIO(driver)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    return reader


def affine_of(reader: sitk.ImageFileReader | sitk.Image) -> np.ndarray:
    """From stored voxels to RAS millimetres."""
    axes = reader.GetDimension()
    affine, dims = np.eye(4), min(axes, 3)
    affine[:dims, :dims] = (np.reshape(reader.GetDirection(), (axes, axes)) * reader.GetSpacing())[:dims, :dims]
    affine[:dims, 3] = reader.GetOrigin()[:dims]
    return LPS @ affine


def header_text(path: Path) -> bytes:
    with path.open("rb") as file:
        return re.split(rb"\r?\n\r?\n|ElementDataFile", file.read(LONGEST_HEADER), maxsplit=1)[0]


def placed(data: np.ndarray, reader: sitk.ImageFileReader, path: Path, orientation: str | None) -> Volume:
    """`data`, (x, y, z, ...) as stored, under the geometry of the file that `reader` has opened."""
    text, affine = header_text(path), affine_of(reader)
    if not usable(affine):
        raise ValueError("its header has no usable voxel size")
    if not re.search(_ORIENTED, text):
        affine = assume_orientation(affine, orientation, str(path))
    if unit := re.search(rb'(?m)^space units: *"(\w+)"', text):  # ITK ignores this field.
        affine[:3] *= _MILLIMETRES.get(unit[1], 1.0)
    return Volume.from_stored(data, affine, str(path), itk=affine_of(reader))


def _read(path: Path, driver: str, orientation: str | None) -> Volume:
    reader = describe(path, driver)
    size = [*reader.GetSize(), *[1] * (3 - reader.GetDimension())]
    components = reader.GetNumberOfComponents()  # To ITK, the list axis of an NRRD is a voxel's components.
    shape = checked_shape([*size, components], str(path))
    if components > 1 and not re.search(_LISTED, header_text(path)):
        raise InputError(f"{path} has several channels per voxel, such as colours. Save it with one value per voxel.")
    stored = sitk.GetArrayFromImage(reader.Execute()).T
    return placed((np.moveaxis(stored, 0, -1) if components > 1 else stored).reshape(shape), reader, path, orientation)


def read_nrrd(path: Path, orientation: str | None) -> Volume:
    return _read(path, "NrrdImageIO", orientation)


def read_metaimage(path: Path, orientation: str | None) -> Volume:
    return _read(path, "MetaImageIO", orientation)
