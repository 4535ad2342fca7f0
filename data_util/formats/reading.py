"""The one door through which scans and label maps come in."""

import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from data_util.errors import InputError
from data_util.formats import itk_formats, nibabel_formats
from data_util.volume import Volume

_EXTENSION = re.compile(r"\.(nii|hdr|img|mgh)(\.gz)?$|\.(mgz|nrrd|nhdr|mha|mhd)$", re.IGNORECASE)
_DRIVERS = {"nrrd": "NrrdImageIO", "nhdr": "NrrdImageIO", "mha": "MetaImageIO", "mhd": "MetaImageIO"}
_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, OverflowError, zlib.error,
    ImageFileError, HeaderDataError, WrapStructError, MGHError,
)  # fmt: skip
MAX_LABELS = 1000


def split_name(path: Path) -> tuple[str, str]:
    """("a.b", "nii") for a.b.NII.gz. The format is empty for anything that we do not read."""
    match = _EXTENSION.search(path.name)
    return (path.name[: match.start()], (match[1] or match[3]).lower()) if match else (path.name, "")


def companion(path: Path, *formats: str) -> Path | None:
    """The file beside `path` that has the same name and one of `formats`."""
    stem = split_name(path)[0]
    names = (
        f"{stem}.{case(kind)}{zipped}"
        for kind in formats
        for case in (str.lower, str.upper)
        for zipped in ("", ".gz", ".GZ")
    )
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _read(path: Path, orientation: str | None) -> Volume:
    if path.is_dir():
        return itk_formats.read_series(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    with path.open("rb") as file:
        start = file.read(256).lstrip(b"\xef\xbb\xbf \r\n\t").lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"version https://git-lfs")):
        raise InputError(f"{path} is a web page or a link to a file, not an image. Download the image itself.")
    kind = split_name(path)[1]
    if kind in _DRIVERS:
        return itk_formats.read_file(path, _DRIVERS[kind], orientation)
    if kind in ("hdr", "img"):
        header, voxels = companion(path, "hdr"), companion(path, "img")
        if header is None or voxels is None:
            raise InputError(f"{path} is half of a .hdr/.img pair. Put the other half beside it.")
        return nibabel_formats.read_pair(header, voxels, orientation)
    if not kind:
        raise InputError(
            f"{path} is in no format we read. Give NIfTI, MGZ, NRRD, MetaImage or a folder of DICOM slices."
        )
    return nibabel_formats.read_single(path, kind != "nii", orientation)


def read_volume(source: Any, orientation: str | None = None) -> Volume:
    """Read a path or a nibabel image. `orientation` is the user's answer to a doubtful header."""
    try:
        if isinstance(source, str | Path):
            return _read(Path(source), orientation)
        return nibabel_formats.from_image(source, source.get_filename() or "the image", orientation)
    except PermissionError as error:
        raise InputError(f"cannot read {source}: permission denied. Ask for read access.") from error
    except _DAMAGE as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][-120:]
        name = source if isinstance(source, str | Path) else "the image"
        raise InputError(f"{name} is truncated or damaged ({cause}). Copy or export it again.") from error


def read_scan(source: Any, orientation: str | None = None) -> Volume:
    scan = read_volume(source, orientation)
    finite = scan.data[np.isfinite(scan.data)] if scan.data.dtype.kind == "f" else scan.data
    if not finite.size or finite.min() == finite.max():
        raise InputError(f"{scan.source} is blank: every voxel has the same value. Export it again, or leave it out.")
    return scan


def read_labels(source: Any, orientation: str | None = None) -> Volume:
    """A label map of exact integers, though it may be stored as floats such as 2.9999."""
    volume = read_volume(source, orientation)
    data = volume.data
    if data.dtype.kind == "f":
        data = np.nan_to_num(data, posinf=0, neginf=0)
        whole = np.rint(data)
        if np.abs(data - whole).max() > 0.1:
            raise InputError(
                f"{volume.source} holds fractions, so it looks like a scan or an interpolated label map. "
                "Check that the scan and its labels are not swapped, and resample labels by nearest neighbour."
            )
        data = whole
    count = len(np.unique(data[::2, ::2, ::2]))
    if count > MAX_LABELS or (count > 16 and patchiness(data) < 0.4):
        raise InputError(
            f"{volume.source} has over {count - 1:,} distinct values that change from voxel to voxel, so it looks "
            "like a scan, not a label map. Are the scan and its labels swapped?"
        )
    if data.min() < 0 or data.max() >= 2**31:
        raise InputError(f"{volume.source} has ids from {data.min():g} to {data.max():g}. Renumber them from 0 up.")
    return replace(volume, data=data.astype(np.int32))


def patchiness(data: np.ndarray) -> float:
    """The share of non-zero voxels that equal their neighbour: high in a label map, low in a scan."""
    rows = data[::2, ::2]
    inside = rows[..., 1:] != 0
    return float((inside & (rows[..., 1:] == rows[..., :-1])).sum() / max(inside.sum(), 1))


def read_labelled(scan: Path, labels: Path, orientation: str | None = None) -> tuple[Volume, Volume]:
    """A scan with the label map that belongs on it."""
    image, ids = read_scan(scan, orientation), read_labels(labels, orientation)
    if not image.same_grid(ids):
        shapes = [" x ".join(map(str, volume.data.shape)) for volume in (ids, image)]
        cause = (
            f"it has {shapes[0]} voxels against {shapes[1]}"
            if shapes[0] != shapes[1]
            else "their headers place them apart"
        )
        raise InputError(f"{labels} does not fit {scan}: {cause}. Give this scan's own labels, saved on its grid.")
    if not ids.data.any():
        raise InputError(f"{labels} is empty: every voxel is 0. Give the finished label map.")
    return image, ids
