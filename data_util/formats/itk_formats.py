"""NRRD, MetaImage and DICOM, through SimpleITK. ITK's world is LPS, and is turned to RAS here."""

import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from data_util.errors import InputError
from data_util.formats.header import assume_orientation, spatial_shape, usable
from data_util.volume import Volume

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse
_MILLIMETRES = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001, b"micron": 0.001, b"microns": 0.001}
_ORIENTED = rb"(?mi)^(space *: *(left|right|RAS|LAS|LPS)|(TransformMatrix|Orientation|Rotation) *=)"

sitk.ProcessObject.SetGlobalWarningDisplay(False)


def _affine(image: sitk.Image | sitk.ImageFileReader) -> np.ndarray:
    axes = image.GetDimension()
    affine = np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (axes, axes)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return LPS @ affine


def _describe(path: Path | str, driver: str) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(driver)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    return reader


def read_file(path: Path, driver: str, orientation: str | None) -> Volume:
    reader = _describe(path, driver)
    shape = spatial_shape([*reader.GetSize(), reader.GetNumberOfComponents()], str(path))
    with path.open("rb") as file:
        text = re.split(rb"\r?\n\r?\n|ElementDataFile", file.read(65536))[0]
    affine = _affine(reader)
    if not usable(affine):
        raise ValueError("its header has no usable voxel size")
    if driver != "GDCMImageIO" and not re.search(_ORIENTED, text):
        affine = assume_orientation(affine, orientation, str(path))
    if unit := re.search(rb'(?m)^space units: *"(\w+)"', text):  # ITK passes over this field.
        affine[:3] *= _MILLIMETRES.get(unit[1], 1.0)
    return Volume.from_stored(sitk.GetArrayFromImage(reader.Execute()).T.reshape(shape), affine, str(path))


def read_series(folder: Path) -> Volume:
    series = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
    if len(series) != 1:
        raise InputError(f"{folder} holds {len(series)} DICOM series. Give each series a folder of its own.")
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), series[0])
    if len(files) == 1:
        return read_file(Path(files[0]), "GDCMImageIO", None)
    slices = [_describe(file, "GDCMImageIO") for file in files]
    spatial_shape([*slices[0].GetSize()[:2], len(files), slices[0].GetNumberOfComponents()], str(folder))
    positions = np.array([_affine(one)[:3, 3] for one in slices])
    steps = np.diff(positions, axis=0)
    if np.linalg.norm(steps, axis=1).min() < 1e-4:
        raise InputError(f"{folder} has several slices at one position, as a time series has. Keep one volume of it.")
    if np.abs(steps - steps.mean(axis=0)).max() > 0.1 * np.linalg.norm(steps.mean(axis=0)):
        raise InputError(f"{folder} has unevenly spaced slices, so some may be missing. Copy the whole series again.")
    affine = _affine(slices[0])
    affine[:3, 2] = steps.mean(axis=0)  # ITK would square up the shear of a tilted gantry.
    # Each slice can have its own slope, so the first one's type may not hold the rest.
    data = sitk.GetArrayFromImage(sitk.ReadImage(files, sitk.sitkFloat32)).T
    return Volume.from_stored(data, affine, str(folder))
