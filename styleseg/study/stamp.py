"""Mark a predicted label map, so that no copy of it is ever taken for a correction."""

import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError


def _stamp(image: nib.Nifti1Image) -> bytes:
    checksum = 0
    for plane in np.asfortranarray(image.dataobj).T:  # A plane at a time, or the wide copy would set the peak memory.
        checksum = zlib.crc32(plane.astype(np.int32).ravel().data, checksum)
    return b"StyleSeg prediction %08x" % checksum


def stamped(image: nib.Nifti1Image) -> nib.Nifti1Image:
    """A label map that says of its own voxels that they are predicted, wherever it is copied to."""
    image.header["descrip"] = _stamp(image)
    return image


def is_stamped(path: Path) -> bool:
    """Whether a file still holds the voxels that it was predicted with."""
    try:
        image: Any = nib.load(path)
        return image.header["descrip"].item().startswith(b"StyleSeg") and image.header["descrip"] == _stamp(image)
    except (OSError, EOFError, ValueError, KeyError, zlib.error, ImageFileError, HeaderDataError):
        return False
