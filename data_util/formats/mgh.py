"""FreeSurfer's MGH and MGZ."""

from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.formats.contents import content
from data_util.formats.header import checked_shape
from data_util.formats.nibabel_image import from_bytes, from_image
from data_util.formats.options import Options
from data_util.volume import Volume

_HAS_ORIENTATION = slice(28, 30)  # bytes. Where they are 0, nibabel fills in a default


def read(path: Path, options: Options) -> Volume:
    start = content(path, 1024)
    checked_shape(np.frombuffer(start, ">i4", 4, offset=4).tolist(), str(path))
    # Newer FreeSurfer keeps an intent in the version's upper three bytes, which nibabel refuses.
    image = from_bytes(nib.MGHImage, bytes(3) + content(path)[3:])
    return from_image(image, str(path), options.axes, oriented=any(start[_HAS_ORIENTATION]))
