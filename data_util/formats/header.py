"""Checks on the header of every format: a size within our limits, and an orientation."""

import math
import re
from collections.abc import Sequence

import numpy as np
from nibabel import orientations

from data_util.errors import GuessedOrientation, InputError, warn

MAX_VOXELS = 2_000_000_000
MAX_LABELS = 1000
MIN_SLICES = 4  # of a scan. A label map may have fewer
FORMS = ("sform", "qform", "pixdim")  # the parts of a NIfTI header that --orientation can choose
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and the world of ITK and DICOM, in either direction


def with_voxel_scale(orientation: str | None, scale: float | None) -> str | None:
    """Both corrections of a header as one option, such as RAS*0.1. Readers take it, and records keep it."""
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"--voxel-scale is {scale}. Give the factor that corrects the voxel size, such as 0.1.")
    return orientation if scale is None else f"{split_option(orientation)[0] or ''}*{scale!r}"


def split_option(option: str | None) -> tuple[str | None, float | None]:
    """The inverse of `with_voxel_scale`."""
    match = re.fullmatch(r"(\w*)\*(\d+\.?\d*(?:e[-+]\d+)?)", str(option))
    return (match[1] or None, float(match[2])) if match else (option, None)


def check_orientation(option: str | None) -> None:
    option = split_option(option)[0]
    if option is None or option in FORMS:
        return
    letters = str(option).upper()
    if len(letters) != 3 or any(sum(letter in pair for letter in letters) != 1 for pair in ("LR", "PA", "IS")):
        raise InputError(
            f"--orientation {option} is not valid. Give sform, qform, pixdim, or three axis letters such as RAS."
        )


def sides(shape: Sequence[object]) -> str:
    return " x ".join(map(str, shape))


def check_size(shape: Sequence[int], source: str) -> None:
    """Runs before any voxel is read."""
    if math.prod(map(int, shape)) > MAX_VOXELS or min(shape, default=0) < 1:
        raise InputError(
            f"the header of {source} gives a size of {sides(shape)} voxels, and the limit is {MAX_VOXELS:,} voxels. If "
            "the header is damaged, export the image again; otherwise crop or downsample the image."
        )


def check_count(count: int, limit: int, things: str, source: str) -> None:
    if not 0 <= count <= limit:
        raise InputError(
            f"{source} declares {count:,} {things}, and the limit is {limit:,}. If the data is damaged, export it "
            f"again; otherwise export fewer {things}."
        )


def checked_shape(shape: Sequence[int], source: str) -> tuple[int, ...]:
    """The three sides that a header describes, and the number of volumes if there are several."""
    shape = [int(side) for side in shape]
    check_size(shape, source)
    if math.prod(shape[4:]) > 1:
        raise InputError(
            f"{source} has several channels per voxel ({sides(shape)}). Save each channel as a separate file."
        )
    return (*[*shape, 1, 1][:3], *(count for count in shape[3:4] if count > 1))


def usable(affine: np.ndarray) -> bool:
    if not np.isfinite(affine).all():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3])) > 0.1 * np.prod(np.linalg.norm(affine[:3, :3], axis=0)))


def assume_orientation(affine: np.ndarray, option: str | None, source: str) -> np.ndarray:
    """For a header with no orientation: the user's axis letters, or else the format's own convention."""
    if option is None or option in FORMS:
        assumed = "".join(orientations.aff2axcodes(affine))
        message = (
            f"{source} has no orientation in its header, so its axes were assumed to point {assumed}, "
            "and left and right may be swapped. To set the axes yourself, use an option such as --orientation RAS."
        )
        warn(GuessedOrientation(message))
        return affine
    chosen = np.diag([0.0, 0, 0, 1])
    for column, (row, sign) in enumerate(orientations.axcodes2ornt(str(option).upper())):
        chosen[int(row), column] = sign * np.linalg.norm(affine[:3, column])
    return chosen
