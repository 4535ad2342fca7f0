"""NRRD and MetaImage, through SimpleITK."""

import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from data_util.formats.header import (
    CHANNELS,
    DIFFUSION,
    ECHOES,
    FLIP_ANGLES,
    INVERSIONS,
    LPS,
    assume_orientation,
    checked_shape,
    usable,
)
from data_util.formats.itk_paths import openable
from data_util.formats.options import Options
from data_util.formats.units import millimetres_in
from data_util.volume import Volume

LONGEST_HEADER = 4_000_000  # bytes. 3D Slicer writes about 600 for each segment
NRRD, METAIMAGE = "NrrdImageIO", "MetaImageIO"
# ITK names no space in a file of four axes, and means its own.
_ORIENTED = rb"(?mi)^(space *: *(left|right|RAS|LAS|LPS)|space dimension: *4|(TransformMatrix|Orientation|Rotation) *=)"
_LISTED = rb"(?mi)^kinds:.* (list|time|vector)\b"
_NOT_TIME = {
    rb"(?m)^(modality:=DWMRI|DWMRI_)|FrameIdentifyingDICOMTagName:=.*B-value": DIFFUSION,
    rb"FrameIdentifyingDICOMTagName:=EchoTime": ECHOES,
    rb"FrameIdentifyingDICOMTagName:=InversionTime": INVERSIONS,
    rb"FrameIdentifyingDICOMTagName:=FlipAngle": FLIP_ANGLES,
}
_SPACES_WITH_TIME = {
    rb"RAST|right-anterior-superior-time": [-1, -1, 1, 1],
    rb"LAST|left-anterior-superior-time": [1, -1, 1, 1],
}

sitk.ProcessObject.SetGlobalWarningDisplay(False)


def describe(path: Path, driver: str) -> sitk.ImageFileReader:
    """A reader that has read the header, and no voxel. The path must be ASCII."""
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
        return re.split(rb"\r?\n\r?\n|(?<=ElementDataFile = LOCAL)\r?\n", file.read(LONGEST_HEADER), maxsplit=1)[0]


def _with_time_as_a_list(header: bytes) -> bytes:
    """ITK takes an axis of the kind time for one in space, and fails if it has no direction."""
    if not re.search(rb"(?m)^space directions:.*none", header):
        return header
    return re.sub(rb"(?m)^(kinds:.*?)\btime\b", rb"\1list", header)


def _millimetres(text: bytes, path: Path) -> np.ndarray:
    """For each axis of the world. ITK ignores the unit."""
    if listed := re.search(rb"(?m)^space units:(.*)", text) or re.search(rb"(?m)^units:(.*)", text):
        units = re.findall(rb'"([^"]+)"', listed[1])
        units = [unit for unit in units if not re.fullmatch(rb"(m|u|milli)?s(ec(ond)?s?)?|min", unit)][:3]
    else:
        units = re.findall(rb"(?m)^DistanceUnits *= *(\w+)", text)
    return np.resize([millimetres_in(unit.decode(errors="replace"), path) for unit in units] or 1.0, 3)


def _read(path: Path, driver: str, orientation: str | None) -> Volume:
    text = header_text(path)
    with openable(path, text, _with_time_as_a_list) as plain:
        reader = describe(plain, driver)
        size = [*reader.GetSize(), *[1] * (3 - reader.GetDimension())]
        components = reader.GetNumberOfComponents()  # To ITK, the list axis of an NRRD is a voxel's components.
        shape, in_itk = checked_shape([*size, components], str(path)), affine_of(reader)
        stored = sitk.GetArrayFromImage(reader.Execute()).T
    if not usable(in_itk):
        raise ValueError("its header has no usable voxel size")
    affine = in_itk if re.search(_ORIENTED, text) else assume_orientation(in_itk, orientation, str(path))
    for space, signs in _SPACES_WITH_TIME.items():  # ITK takes these for its own space.
        affine = np.diag(signs) @ affine if re.search(rb"(?mi)^space *: *(" + space + rb")\s*$", text) else affine
    kinds = [kind for pattern, kind in _NOT_TIME.items() if re.search(pattern, text)]
    kinds += [CHANNELS] if components > 1 and not re.search(_LISTED, text) else [""]
    data = (np.moveaxis(stored, 0, -1) if components > 1 else stored).reshape(shape)
    in_mm = np.diag([*_millimetres(text, path), 1]) @ affine
    return Volume.from_stored(data, in_mm, str(path), itk=in_itk, fourth_axis=kinds[0])


def read_layers(path: Path, orientation: str | None) -> tuple[np.ndarray, Volume]:
    """An NRRD segmentation's layers as they are stored, (layers, x, y, z), and a volume on their grid."""
    whole = _read(path, NRRD, orientation)
    return np.stack([whole.stored(one.data) for one in whole.frames]), whole.frame(0)


def read_nrrd(path: Path, options: Options) -> Volume:
    return _read(path, NRRD, options.axes)


def read_metaimage(path: Path, options: Options) -> Volume:
    return _read(path, METAIMAGE, options.axes)
