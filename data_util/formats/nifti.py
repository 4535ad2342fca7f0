"""NIfTI 1 and 2, and Analyze: one file, or a pair of .hdr and .img."""

import contextlib
import io
import math
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from data_util.errors import InputError
from data_util.formats import itk
from data_util.formats.contents import companion, content
from data_util.formats.header import along_axes, checked_shape
from data_util.formats.itk_paths import plain_folder
from data_util.formats.nibabel_image import from_bytes, from_image
from data_util.formats.nifti_forms import forms_of
from data_util.formats.options import Options
from data_util.volume import Segment, Volume, same_affine

# The byte of Analyze's field orient, and the axes for each of its values besides 0. Many programs leave it unset.
_ORIENT, _ANALYZE_AXES = 252, {1: "LSA", 2: "ASL", 3: "LPS", 4: "LIA", 5: "AIL"}


def _as_itk_reads(header: Any) -> np.ndarray | None:
    """The affine that ITK gives this header. Its rules vary between releases, so ITK reads a copy of the header."""
    if isinstance(header, nib.Nifti1Header):
        forms = list(forms_of(header).values())
        if len(forms) == 2 and same_affine(forms[0], forms[1]):
            return None
        header = nib.Nifti1Header.from_header(header, check=False)  # ITK knows no NIfTI 2.
        header["magic"], header["sizeof_hdr"], header["vox_offset"] = b"ni1", header.sizeof_hdr, 0
    with plain_folder() as folder:
        Path(folder, "a.img").touch()
        Path(folder, "a.hdr").write_bytes(header.binaryblock)
        try:
            return itk.affine_of(itk.describe(Path(folder, "a.hdr"), "NiftiImageIO"))
        except RuntimeError:  # ITK refuses a shear, so no ITK-based viewer has labelled this file.
            return None


def read(path: Path, options: Options) -> Volume:
    start = content(path, 1024)
    kind: Any = nib.Nifti2Image if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Image
    if not kind.header_class.may_contain_header(start):
        raise ValueError("it has no NIfTI header")
    checked_shape(kind.header_class(start[: kind.header_class.sizeof_hdr]).get_data_shape(), str(path))
    image = from_bytes(kind, content(path))
    return from_image(image, str(path), options.axes, itk=_as_itk_reads(image.header))


def volumes_in_header(path: Path) -> int:
    """Along a NIfTI file's fourth axis, without reading a voxel. It is 1 for any other file."""
    with contextlib.suppress(OSError, EOFError, ValueError, zlib.error, HeaderDataError):
        if nib.Nifti1Header.may_contain_header(start := content(path, nib.Nifti1Header.sizeof_hdr)):
            return math.prod(nib.Nifti1Header(start).get_data_shape()[3:])
    return 1


def read_pair(path: Path, options: Options) -> Volume:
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
    in_itk = _as_itk_reads(image.header)
    if not oriented and (axes := _ANALYZE_AXES.get(start[_ORIENT])):
        image = nib.Spm2AnalyzeImage(image.dataobj, along_axes(image.affine, axes), image.header)
    return from_image(image, str(header), options.axes, oriented, in_itk)


def segments_in(header: Any) -> list[Segment]:
    """The table of labels that TotalSegmentator and Connectome Workbench keep in an extension."""
    segments = []
    for extension in getattr(header, "extensions", ()):
        if table := re.search(rb"<LabelTable>.*?</LabelTable>", extension.content, re.DOTALL):
            for label in ElementTree.fromstring(table[0]).iter("Label"):
                shares = [label.get(part) for part in ("Red", "Green", "Blue")]
                colour = tuple(round(255 * min(float(one or 0), 1)) for one in shares) if all(shares) else None
                segments.append(Segment(int(label.get("Key", 0)), (label.text or "").strip(), colour))
    return [segment for segment in segments if segment.id]
