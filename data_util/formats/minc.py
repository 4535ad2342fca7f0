"""MINC 1, which is NetCDF, and MINC 2, which is HDF5."""

import io
import zlib
from pathlib import Path

import nibabel as nib
from nibabel.minc1 import MincError

from data_util.errors import InputError
from data_util.formats.contents import content
from data_util.formats.header import checked_shape
from data_util.formats.nibabel_image import from_image
from data_util.formats.options import Options
from data_util.volume import Volume

_NETCDF, _HDF5 = b"CDF", b"\x89HDF"


def is_minc(path: Path) -> bool:
    try:
        return content(path, 4).startswith((_NETCDF, _HDF5))
    except (OSError, EOFError, zlib.error):
        return True  # Reading it will say what is wrong.


def read(path: Path, options: Options) -> Volume:
    whole = content(path)
    try:
        if whole.startswith(_NETCDF):
            image = nib.Minc1Image.from_file_map({"image": nib.FileHolder(fileobj=io.BytesIO(whole))})
        else:  # nibabel hands the name to h5py, which takes a file as well.
            image = nib.Minc2Image.from_file_map({"image": nib.FileHolder(io.BytesIO(whole))})  # type: ignore[arg-type]
        if len(checked_shape(image.shape, str(path))) > 3:  # MINC stores time as the first axis.
            raise InputError(f"{path} is a MINC time series, which cannot be read. Convert it to NIfTI with mnc2nii.")
        return from_image(image, str(path), options.axes)
    except (MincError, AttributeError, IndexError) as error:
        raise ValueError("it is not a MINC volume") from error
