"""Between SimpleITK's images in memory and nibabel's."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from data_util.errors import InputError
from data_util.formats.itk import affine_of
from data_util.volume import nifti_header


def as_nibabel(image: sitk.Image) -> nib.Nifti1Image:
    """A voxel's components become a fourth axis."""
    if image.GetDimension() < 3:
        raise InputError("the image is a single slice. Give a whole 3D scan.")
    data, affine = sitk.GetArrayFromImage(image).T, affine_of(image)
    data = np.moveaxis(data, 0, -1) if image.GetNumberOfComponentsPerPixel() > 1 else data
    return nib.Nifti1Image(data, affine, nifti_header(data.shape, affine))


def like(image: sitk.Image, array: np.ndarray, is_vector: bool = False) -> sitk.Image:
    """`array` is (x, y, z), or has a fourth axis: the image's own frames or, if it `is_vector`, components."""
    if array.ndim == 4 and (is_vector or image.GetDimension() == 3):
        array, is_vector = np.moveaxis(array, -1, 0), True
    result = sitk.GetImageFromArray(array.T, isVector=is_vector)
    result.CopyInformation(image if image.GetDimension() == result.GetDimension() else image[..., 0])
    return result
