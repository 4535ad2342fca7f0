"""The entry point for reading scans."""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from data_util.errors import InputError, within_memory
from data_util.files.links import absence
from data_util.formats import tiff
from data_util.formats.dicom import scan as dicom
from data_util.formats.dicom.instance import is_dicom
from data_util.formats.fourth_axis import in_time
from data_util.formats.header import MIN_SLICES, sides
from data_util.formats.nibabel_image import from_image
from data_util.formats.options import Options
from data_util.formats.sidecar import sidecar_of
from data_util.formats.table import DICOM, NAMES, READERS, split_name
from data_util.volume import Volume

_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError, zlib.error,
    ImageFileError, HeaderDataError, WrapStructError, MGHError, ParseError, struct.error,
)  # fmt: skip


@contextmanager
def opening(source: object) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one message."""
    try:
        with within_memory(source):
            yield
    except PermissionError as error:
        raise InputError(f"cannot read {source}: permission denied. Ask for read access.") from error
    except _DAMAGE as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][-120:]
        raise InputError(f"{source} is truncated or damaged ({cause}). Copy or export it again.") from error


def in_dicom(path: Path) -> bool:
    """Whether the scan at `path` is read as DICOM. Its files often have no ending."""
    ending = split_name(path)[1]
    return not tiff.slices_in(path) if path.is_dir() else ending in DICOM or (not ending and is_dicom(path))


def in_tiff(path: Path) -> bool:
    return bool(tiff.slices_in(path)) if path.is_dir() else split_name(path)[1] in tiff.ENDINGS


def _read(path: Path, options: Options) -> Volume:
    if not path.exists():
        raise InputError(absence(path))
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(256).lstrip(b"\xef\xbb\xbf \r\n\t").lower()
        if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"version https://git-lfs")):
            raise InputError(f"{path} is a web page or a link to a file, not an image. Download the image itself.")
    ending = DICOM[0] if in_dicom(path) else "tif" if path.is_dir() else split_name(path)[1]
    if not ending:
        raise InputError(f"{path} is not in a supported format. Give a file in {NAMES} format.")
    return READERS[ending](path, options)


def with_stated_size(volume: Volume, options: Options) -> Volume:
    return volume if options.scale is None else volume.with_voxels_scaled(options.scale)


def read_whole(source: Any, orientation: str | None = None) -> Volume:
    """A path or a nibabel image, with any fourth axis. `orientation` is the text of `Options`."""
    options = Options.of(orientation)
    return with_stated_size(_read_source(source, options), options)


def read_map(path: Path, orientation: str | None) -> Volume:
    """As `read_whole`, in real-world values and with their unit. It may be a radiotherapy dose."""
    if not (path.exists() and in_dicom(path)):
        return replace(read_whole(path, orientation), unit=str(sidecar_of(path).get("Units", "")))
    with opening(path):
        return with_stated_size(dicom.read(path, options := Options.of(orientation), as_a_map=True), options)


def _read_source(source: Any, options: Options) -> Volume:
    if isinstance(source, str | os.PathLike):
        with opening(source):
            return _read(Path(source), options)
    if not isinstance(source, SpatialImage):
        raise InputError(
            "a scan must be a path, a nibabel image or a SimpleITK image, not an object of type "
            f"{type(source).__name__}. An array has no voxel size or orientation: give nibabel.Nifti1Image(array, "
            "affine)."
        )
    with opening("the image"):
        return from_image(source, source.get_filename() or "the image", options.axes)


def one_volume(volume: Volume) -> Volume:
    if volume.is_series:
        raise InputError(
            f"{volume.source} is a time series or has several channels ({sides(volume.stored(volume.data).shape)} "
            "voxels), but a single 3D volume is needed. Pick one of its volumes, as in --volume 1."
        )
    return volume


def read_in_time(source: Any, orientation: str | None = None) -> Volume:
    """One volume or a time series, of any content."""
    return in_time(read_whole(source, orientation), Options.of(orientation))


def read_volume(source: Any, orientation: str | None = None) -> Volume:
    return one_volume(read_in_time(source, orientation))


def is_blank(volume: Volume) -> bool:
    with within_memory(volume.source):
        finite = volume.data[np.isfinite(volume.data)] if volume.data.dtype.kind == "f" else volume.data
    return not finite.size or bool(finite.min() == finite.max())


def as_a_scan(scan: Volume) -> Volume:
    if min(scan.data.shape[:3]) < MIN_SLICES:
        shape = sides(scan.stored(scan.data).shape)
        raise InputError(f"{scan.source} is a single slice or a thin slab ({shape} voxels). Give a whole 3D scan.")
    for number, frame in enumerate(scan.frames, start=1):
        if is_blank(frame):
            where = f" in frame {number}" * scan.is_series
            raise InputError(
                f"{scan.source} is blank{where}: every voxel has the same value. Export it again, or leave it out."
            )
    return scan


def read_series(source: Any, orientation: str | None = None) -> Volume:
    """A scan in one contrast: one volume, or a time series."""
    return as_a_scan(read_in_time(source, orientation))


def read_scan(source: Any, orientation: str | None = None) -> Volume:
    return one_volume(read_series(source, orientation))
