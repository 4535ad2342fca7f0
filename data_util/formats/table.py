"""The formats of a volume, by the ending of its file's name."""

import re
from collections.abc import Callable
from pathlib import Path

from data_util.formats import itk, mgh, minc, nifti, parrec, tiff
from data_util.formats.dicom import scan as dicom
from data_util.formats.options import Options
from data_util.volume import Volume

READERS: dict[str, Callable[[Path, Options], Volume]] = {
    "nii": nifti.read,
    "hdr": nifti.read_pair,
    "img": nifti.read_pair,
    "mgh": mgh.read,
    "mgz": mgh.read,
    "mnc": minc.read,
    "seg.nrrd": itk.read_nrrd,
    "seq.nrrd": itk.read_nrrd,
    "nrrd": itk.read_nrrd,
    "nhdr": itk.read_nrrd,
    "mha": itk.read_metaimage,
    "mhd": itk.read_metaimage,
    "dcm": dicom.read,
    "ima": dicom.read,
    "par": parrec.read,
    "rec": parrec.read,
    **dict.fromkeys(tiff.ENDINGS, tiff.read),
}
DICOM = ("dcm", "ima")
NAMES = "NIfTI, MGZ, MINC, NRRD, MetaImage, TIFF, PAR/REC or DICOM"
HEADERS = {"img": ("hdr", "mhd", "nhdr"), "rec": ("par",)}  # the files that a file of voxels alone may belong to
_MAY_BE_ZIPPED = ("nii", "hdr", "img", "mgh", "mnc")
_ENDING = re.compile(rf"\.({'|'.join(map(re.escape, READERS))})$|\.({'|'.join(_MAY_BE_ZIPPED)})\.gz$", re.IGNORECASE)


def split_name(path: Path) -> tuple[str, str]:
    """("a.b", "nii") for a.b.NII.gz. The ending is empty if it is none of the table's."""
    match = _ENDING.search(path.name)
    return (path.name[: match.start()], (match[1] or match[2]).lower()) if match else (path.name, "")
