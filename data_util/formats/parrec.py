"""Philips's PAR/REC, with the values that the scanner displays."""

import io
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import parrec

from data_util.errors import InputError
from data_util.formats.contents import companion
from data_util.formats.header import DIFFUSION, ECHOES, PARTS, checked_shape
from data_util.formats.nibabel_image import from_image
from data_util.formats.options import Options
from data_util.volume import Volume

_NOT_TIME = {
    "echo number": ECHOES, "diffusion b value number": DIFFUSION, "gradient orientation number": DIFFUSION,
    "image_type_mr": PARTS, "scanning sequence": PARTS, "label type": "label and control images",
}  # fmt: skip

warnings.filterwarnings("ignore", module=r"nibabel\.parrec")


def read(path: Path, options: Options) -> Volume:
    described, voxels = companion(path, "par"), companion(path, "rec")
    if described is None or voxels is None:
        raise InputError(f"{path} is only half of a PAR/REC pair. Put both files in the same folder.")
    try:  # Only names are not ASCII, and they are not used.
        text = io.StringIO(described.read_text("ascii", "replace"))
        header = parrec.PARRECHeader.from_fileobj(text, strict_sort=True)
        checked_shape(header.get_data_shape(), str(described))
        data = np.asarray(parrec.PARRECArrayProxy(str(voxels), header))
        image = nib.spatialimages.SpatialImage(data, header.get_affine())
    except parrec.PARRECError as error:
        raise ValueError(error) from error
    kinds = [_NOT_TIME[label] for label in header.get_volume_labels() if label in _NOT_TIME]
    return replace(from_image(image, str(described), options.axes), fourth_axis=next(iter(kinds), ""))
