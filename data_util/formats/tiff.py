"""TIFF stacks: one file of many pages, or a folder with a file for each slice."""

import logging
import math
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from data_util.errors import InputError, warn
from data_util.files.text import read_json
from data_util.formats.header import CHANNELS, LPS, MIN_SLICES, assume_orientation, checked_shape, sides
from data_util.formats.options import Options
from data_util.formats.units import millimetres_in
from data_util.volume import Segment, Volume

ENDINGS = ("ome.tiff", "ome.tif", "tiff", "tif")
MAX_VOXELS = 250_000_000  # Segmenting a scan takes up to 20 bytes a voxel.
_ENDING, _LAST_NUMBER = re.compile(r"(\.ome)?\.tiff?$", re.IGNORECASE), re.compile(r"(\d+)(\D*)$")

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # It logs a damaged file's faults without naming the file.


def _number(path: Path) -> int:
    return int(_LAST_NUMBER.findall(path.name)[0][0])


def is_a_picture(path: Path) -> bool:
    """Whether this is a TIFF file of a single page."""
    if not _ENDING.search(path.name):
        return False
    try:
        with tifffile.TiffFile(path) as file:
            return (
                len(file.series[0].shape) - ("S" in file.series[0].axes) < 3
                and len(file.pages) == 1
                and (file.imagej_metadata or {}).get("images", 1) == 1
            )
    except (OSError, ValueError, IndexError, struct.error):
        return False


def slices_in(folder: Path) -> list[Path]:
    """The files of a folder's stack, in order, if it has one. They differ only in the last number of their names."""
    groups: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if _ENDING.search(path.name) and _LAST_NUMBER.search(path.name) and not path.name.startswith("."):
            groups.setdefault(_LAST_NUMBER.sub(r"#\2", path.name), []).append(path)
    stacks = [one for one in groups.values() if len(one) >= MIN_SLICES and any(map(is_a_picture, one[:2]))]
    return [path for stack in stacks for path in sorted(stack, key=_number)]


def spacing_file(path: Path) -> Path | None:
    """nnU-Net keeps the voxel size of a_0000.tif in a.json."""
    stem = _ENDING.sub("", path.name)
    beside = (path.with_name(f"{name}.json") for name in (stem, re.sub(r"_\d{4}$", "", stem)))
    return next((one for one in beside if one.is_file()), None)


def _size_beside(path: Path) -> list[float] | None:
    spacing = read_json(beside).get("spacing") if (beside := spacing_file(path)) else None
    if spacing is None:
        return None
    if not (isinstance(spacing, list) and len(spacing) == 3 and all(_is_length(side) for side in spacing)):
        raise InputError(f'{beside} has no valid spacing. Give three sizes in mm, as in "spacing": [0.05, 0.02, 0.02].')
    return spacing[::-1]  # It follows the array, whose first axis counts the slices.


def _is_length(side: Any) -> bool:
    return isinstance(side, int | float) and 0 < side < math.inf


def _size_inside(file: tifffile.TiffFile, path: Path) -> list[float] | None:
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata or "")["OME"]["Image"]
        pixels = (images[0] if isinstance(images, list) else images)["Pixels"]
        stated = [(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "XYZ"]
    elif (about := file.imagej_metadata) and str(about.get("unit", "pixel")).rstrip("s") not in ("pixel", ""):
        across, down = (1 / one if one else None for one in file.pages.first.resolution)
        depth = about.get("spacing", 1.0 if about.get("images", 1) > 1 else None)  # ImageJ leaves a depth of 1 out.
        units = about["unit"], about.get("yunit", about["unit"]), about.get("zunit", about["unit"])
        stated = list(zip((across, down, depth), units, strict=True))
    else:
        return None
    if not all(_is_length(side) for side, _ in stated):
        return None
    return [side * millimetres_in(str(unit), path) for side, unit in stated]


def _check_size(shape: tuple[int, ...], dtype: np.dtype, path: Path) -> None:
    if (voxels := math.prod(shape)) > MAX_VOXELS:
        factor = math.ceil((voxels / MAX_VOXELS) ** (1 / 3))
        raise InputError(
            f"{path} has {sides(shape[::-1])} voxels ({voxels * dtype.itemsize / 1e9:.1f} GB), and the limit for TIFF "
            f"is {MAX_VOXELS:,} voxels. Crop it, or shrink it by {factor} along each axis, as with Image > Transform > "
            "Bin in Fiji."
        )


def _check_numbers(files: list[Path], folder: Path) -> None:
    if len({_LAST_NUMBER.sub(r"#\2", one.name) for one in files}) > 1:
        raise InputError(f"{folder} contains the slices of several TIFF stacks. Give each stack a folder of its own.")
    steps = np.diff([*map(_number, files)])
    if steps.min() < steps.max():
        before, after = files[int(steps.argmax()) :][:2]
        raise InputError(
            f"{folder} lacks the slices between {before.name} and {after.name}. Copy the whole stack again."
        )


def stored_voxels(path: Path) -> tuple[np.ndarray, str]:
    """(x, y, z, ...), and what any fourth axis holds, as for `Volume`."""
    files = slices_in(path)
    with tifffile.TiffFile(files[0] if files else path, is_ome=False if files else None) as file:
        series = file.series[0]
        # Pages that were appended one by one are each a series of their own.
        is_paged = not files and len(file.series) == len(file.pages) > 1
        count = len(files) or (len(file.pages) if is_paged else 0)
        shape, axes = ((count, *series.shape), "Z" + series.axes) if count else (series.shape, series.axes)
        _check_size(shape, series.dtype, path)
        if files:
            _check_numbers(files, path)
            data = np.stack([tifffile.imread(one, key=0) for one in files])
        else:
            data = file.asarray(key=range(count)) if is_paged else series.asarray()
        if not files and (file.imagej_metadata or {}).get("images", 0) > data.size // file.pages.first.size:
            raise EOFError("it ends before its last slice")
        if not (files or is_paged) and len(file.series) > 1:
            warn(f"{path} contains {len(file.series)} images of different sizes. Only the first is read.")
    others = [axis for axis, name in enumerate(axes) if name not in "XY"]
    # ImageJ may call the slices of a plain stack frames or channels.
    depth = [axes.index("Z")] if "Z" in axes else [axis for axis in others if axes[axis] != "S"][-1:]
    rest = [axis for axis in others if axis not in depth]
    data = data.transpose(axes.index("X"), axes.index("Y"), *depth, *rest)
    data = data if depth else data[:, :, None]
    if data.dtype.kind not in "buif":
        raise InputError(f"{path} has complex voxels. Save it with one real number per voxel.")
    return data.reshape(checked_shape(data.shape, str(path))), CHANNELS if rest and axes[rest[0]] != "T" else ""


def voxel_size(path: Path, options: Options) -> list[float] | None:
    """In mm, if anything states it."""
    with tifffile.TiffFile((slices_in(path) or [path])[0]) as file:
        return list(options.size or ()) or _size_beside(path) or _size_inside(file, path)


def read(path: Path, options: Options) -> Volume:
    """ITK-SNAP and 3D Slicer give a TIFF the axes LPS, and may ignore its voxel size."""
    if not (size := voxel_size(path, options)) and not options.as_stored:
        with tifffile.TiffFile((slices_in(path) or [path])[0]) as file:
            _check_size(file.series[0].shape, file.series[0].dtype, path)
        raise InputError(
            f"{path} does not state its voxel size. Give the size in mm, as in --voxel-size 0.02,0.02,0.05."
        )
    (data, fourth), affine = stored_voxels(path), LPS @ np.diag([*(size or np.ones(3)), 1])
    oriented = assume_orientation(affine, options.axes, str(path))
    return Volume.from_stored(data, oriented, str(path), itk=affine, others=[LPS], fourth_axis=fourth)


def write(path: Path, scan: Volume, ids: np.ndarray, _segments: Sequence[Segment]) -> None:
    """`ids` lies on the scan's grid, in RAS order. ImageJ's format has no integers of over 16 bits, and OME's has."""
    pages, (x, y, z) = scan.stored(ids).T, np.linalg.norm((scan.affine @ np.linalg.inv(scan.to_stored))[:3, :3], axis=0)
    if ids.max() < 2**16:
        about = {"axes": "ZYX", "unit": "mm", "spacing": float(z)}
        pages = pages.astype(np.uint8 if ids.max() < 256 else np.uint16)
        tifffile.imwrite(path, pages, imagej=True, resolution=(1 / x, 1 / y), metadata=about, compression="zlib")
    else:
        about = {f"PhysicalSize{axis}": 1000 * float(side) for axis, side in zip("XYZ", (x, y, z), strict=True)}
        tifffile.imwrite(path, pages, ome=True, metadata=about | {"axes": "ZYX"}, compression="zlib")
