"""The entry point for reading scans."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from data_util.errors import InputError, warn, within_memory
from data_util.files.links import absence
from data_util.files.text import read_json
from data_util.formats.dicom.instance import is_dicom
from data_util.formats.header import MIN_SLICES, sides, split_option
from data_util.formats.nibabel_image import from_image
from data_util.formats.table import DICOM, NAMES, READERS, split_name
from data_util.volume import Volume

_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError, zlib.error,
    ImageFileError, HeaderDataError, WrapStructError, MGHError,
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
    return path.is_dir() or ending in DICOM or (not ending and is_dicom(path))


def _read(path: Path, orientation: str | None) -> Volume:
    if not path.exists():
        raise InputError(absence(path))
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(256).lstrip(b"\xef\xbb\xbf \r\n\t").lower()
        if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"version https://git-lfs")):
            raise InputError(f"{path} is a web page or a link to a file, not an image. Download the image itself.")
    ending = DICOM[0] if in_dicom(path) else split_name(path)[1]
    if not ending:
        raise InputError(f"{path} is not in a supported format. Give a file in {NAMES} format.")
    return READERS[ending](path, orientation)


def listed_contrasts(description: Path) -> list[str]:
    """The contrasts that the dataset.json of a Decathlon or nnU-Net task names, if there is such a file."""
    task = read_json(description) if description.is_file() else {}
    channels = task.get("modality") or task.get("channel_names")
    return (
        [str(channels[key]) for key in sorted(channels, key=lambda key: (len(key), key))]
        if isinstance(channels, dict)
        else []
    )


def read_whole(source: Any, orientation: str | None = None) -> Volume:
    """A path or a nibabel image, with any fourth axis. `orientation` is as by `with_voxel_scale`."""
    orientation, scale = split_option(orientation)
    volume = _read_source(source, orientation)
    return volume if scale is None else volume.with_voxels_scaled(scale)


def _read_source(source: Any, orientation: str | None) -> Volume:
    if isinstance(source, str | os.PathLike):
        with opening(source):
            return _read(Path(source), orientation)
    if not isinstance(source, SpatialImage):
        raise InputError(
            "a scan must be a path, a nibabel image or a SimpleITK image, not an object of type "
            f"{type(source).__name__}. An array has no voxel size or orientation: give nibabel.Nifti1Image(array, "
            "affine)."
        )
    with opening("the image"):
        return from_image(source, source.get_filename() or "the image", orientation)


def _in_one_contrast(volume: Volume) -> Volume:
    """A fourth axis is time, unless a Decathlon task says that it lists contrasts."""
    description = Path(volume.source).absolute().parent.parent / "dataset.json"
    if not volume.is_series or len(names := listed_contrasts(description)) != volume.data.shape[3]:
        return volume
    warn(f"{description} lists {len(names)} channels per scan. Only the first, {names[0]}, is read.")
    return volume.frame(0)


def one_volume(volume: Volume) -> Volume:
    if volume.is_series:
        raise InputError(
            f"{volume.source} is a time series or has several channels ({sides(volume.stored(volume.data).shape)} "
            "voxels), but a single 3D volume is needed. Save one of its volumes as a separate file."
        )
    return volume


def read_volume(source: Any, orientation: str | None = None) -> Volume:
    return one_volume(_in_one_contrast(read_whole(source, orientation)))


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
    return as_a_scan(_in_one_contrast(read_whole(source, orientation)))


def read_scan(source: Any, orientation: str | None = None) -> Volume:
    return one_volume(read_series(source, orientation))
