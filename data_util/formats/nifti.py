"""NIfTI 1 and 2, and Analyze: one file, or a pair of .hdr and .img."""

import io
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from data_util.errors import InputError
from data_util.formats import itk
from data_util.formats.contents import companion, content
from data_util.formats.header import checked_shape
from data_util.formats.nibabel_image import from_bytes, from_image
from data_util.formats.nifti_forms import forms_of
from data_util.volume import Volume


def _as_itk_reads(header: Any) -> np.ndarray | None:
    """The affine that ITK gives this header. Its rules vary between releases, so ITK reads a copy of the header."""
    if isinstance(header, nib.Nifti1Header):
        forms = list(forms_of(header).values())
        if len(forms) == 2 and np.allclose(forms[0], forms[1], atol=1e-3):
            return None
        header = nib.Nifti1Header.from_header(header, check=False)  # ITK knows no NIfTI 2.
        header["magic"], header["sizeof_hdr"], header["vox_offset"] = b"ni1", header.sizeof_hdr, 0
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.img").touch()
        Path(folder, "a.hdr").write_bytes(header.binaryblock)
        try:
            return itk.affine_of(itk.describe(Path(folder, "a.hdr"), "NiftiImageIO"))
        except RuntimeError:  # ITK refuses a shear, so no ITK-based viewer has labelled this file.
            return None


def read(path: Path, orientation: str | None) -> Volume:
    start = content(path, 1024)
    kind: Any = nib.Nifti2Image if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Image
    if not kind.header_class.may_contain_header(start):
        raise ValueError("it has no NIfTI header")
    checked_shape(kind.header_class(start[: kind.header_class.sizeof_hdr]).get_data_shape(), str(path))
    image = from_bytes(kind, content(path))
    return from_image(image, str(path), orientation, itk=_as_itk_reads(image.header))


def read_pair(path: Path, orientation: str | None) -> Volume:
    header, voxels = companion(path, "hdr"), companion(path, "img")
    if header is None or voxels is None:
        raise InputError(f"{path} is only half of a .hdr/.img pair. Put both files in the same folder.")
    start = content(header)
    kinds: list[Any] = [nib.Nifti2Pair, nib.Nifti1Pair, nib.Spm2AnalyzeImage]
    kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
    if kind is None:
        raise ValueError("it has no NIfTI or Analyze header")
    checked_shape(kind.header_class.from_fileobj(io.BytesIO(start)).get_data_shape(), str(header))
    files = kind.make_file_map({"header": io.BytesIO(start), "image": io.BytesIO(content(voxels))})
    if "mat" in files:  # SPM keeps an Analyze file's orientation beside it.
        files["mat"].filename = str(header.with_suffix(".mat"))
    oriented = kind is not nib.Spm2AnalyzeImage or header.with_suffix(".mat").exists()
    image = kind.from_file_map(files)
    return from_image(image, str(header), orientation, oriented, _as_itk_reads(image.header))
