"""From any nibabel image to a volume. Users pass such images too, from Python."""

import logging
import math
from typing import Any

import nibabel as nib
import numpy as np

from data_util.errors import InputError
from data_util.formats.header import CHANNELS, assume_orientation, checked_shape, usable
from data_util.formats.nifti_forms import forms_of, nifti_affine
from data_util.volume import Volume, same_affine

# nibabel logs each repair of a header without naming the file.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


def from_bytes(kind: Any, content: bytes) -> Any:
    """An image of the nibabel class `kind`. A short file is noticed before memory is taken for its voxels."""
    image = kind.from_bytes(content)
    if len(content) < image.dataobj.offset + math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize:
        raise EOFError("it ends before its last voxel")
    return image


def from_image(
    image: Any, source: str, orientation: str | None, oriented: bool = True, itk: np.ndarray | None = None
) -> Volume:
    """Unless it is `oriented`, the image's affine is only nibabel's default. `itk` is as for `Volume`."""
    shape = checked_shape(image.shape, source)
    header, others = None, []
    if isinstance(image.header, nib.Nifti1Header):
        # In memory, `image.affine` may have been changed since the header was last written.
        header = type(image)(image.dataobj, image.affine, image.header).header
        affine, others = nifti_affine(header, orientation, source), list(forms_of(header).values())
    else:
        affine = image.affine if oriented else assume_orientation(image.affine, orientation, source)
    if not usable(affine):
        raise InputError(f"{source} has no usable voxel size or orientation in its header. Export it again.")
    data = np.asanyarray(image.dataobj)
    if data.dtype.kind not in "buif":
        raise InputError(f"{source} has colour or complex voxels. Save it with one real number per voxel.")
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    if itk is not None and same_affine(itk, affine):
        itk = None
    fourth = CHANNELS if len(shape) == 4 and image.shape[3] == 1 else ""  # NIfTI keeps a vector along the fifth axis.
    if fourth and header is not None:
        header.set_data_shape(shape)
    return Volume.from_stored(data.reshape(shape, order="A"), affine, source, header, itk, others, fourth)
