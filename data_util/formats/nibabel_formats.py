"""NIfTI, Analyze and MGH files, and images that are already in memory."""

import gzip
import io
import logging
import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from data_util.errors import InputError
from data_util.formats.header import assume_orientation, nifti_affine, spatial_shape, usable
from data_util.volume import Volume

# nibabel logs each repair of a header without naming the file.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


def _content(path: Path, size: int = -1) -> bytes:
    """Compression is told by content, not by name. Reading to the end checks the gzip checksum."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        return gzip.GzipFile(fileobj=file).read(size) if zipped else file.read(size)


def read_single(path: Path, mgh: bool, orientation: str | None) -> Volume:
    start = _content(path, 1024)
    kind: Any = nib.MGHImage
    if mgh:
        shape = np.frombuffer(start, ">i4", 4, offset=4)
    else:
        kind = nib.Nifti2Image if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Image
        if not kind.header_class.may_contain_header(start):
            raise ValueError("it has no NIfTI header")
        shape = kind.header_class(start[: kind.header_class.sizeof_hdr]).get_data_shape()
    spatial_shape(list(shape), str(path))
    content = _content(path)
    image = kind.from_bytes(content)
    if len(content) < image.dataobj.offset + math.prod(map(int, shape)) * image.get_data_dtype().itemsize:
        raise EOFError("it ends before its last voxel")
    # nibabel fills in a default orientation where an MGH header says that it has none.
    return from_image(image, str(path), orientation, oriented=not mgh or any(start[28:30]))


def read_pair(header: Path, voxels: Path, orientation: str | None) -> Volume:
    start = _content(header)
    kinds: list[Any] = [nib.Nifti2Pair, nib.Nifti1Pair, nib.Spm2AnalyzeImage]
    kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
    if kind is None:
        raise ValueError("it has no NIfTI or Analyze header")
    spatial_shape(kind.header_class.from_fileobj(io.BytesIO(start)).get_data_shape(), str(header))
    files = kind.make_file_map({"header": io.BytesIO(start), "image": io.BytesIO(_content(voxels))})
    if "mat" in files:  # SPM keeps an Analyze file's orientation beside it.
        files["mat"].filename = str(header.with_suffix(".mat"))
    oriented = kind is not nib.Spm2AnalyzeImage or header.with_suffix(".mat").exists()
    return from_image(kind.from_file_map(files), str(header), orientation, oriented)


def from_image(image: Any, source: str, orientation: str | None, oriented: bool = True) -> Volume:
    shape = spatial_shape(image.shape, source)
    header = None
    if isinstance(image.header, nib.Nifti1Header):
        # In memory, `image.affine` may have been changed since the header was last written.
        header = type(image)(image.dataobj, image.affine, image.header).header
        affine = nifti_affine(header, orientation, source)
    else:
        affine = image.affine if oriented else assume_orientation(image.affine, orientation, source)
    if not usable(affine):
        raise InputError(f"{source} has no usable voxel size or orientation in its header. Export it again.")
    data = np.asanyarray(image.dataobj)
    if data.dtype.kind not in "buif":
        raise InputError(f"{source} holds colour or complex voxels. Save it with one real number a voxel.")
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    return Volume.from_stored(data.reshape(shape, order="A"), affine, source, header)
