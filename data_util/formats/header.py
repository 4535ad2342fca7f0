"""Checks on the header of every format: a size within our limits, and an orientation."""

import math
from collections.abc import Sequence

import numpy as np
from nibabel import orientations

from data_util.errors import GuessedOrientation, InputError, warn

MAX_VOXELS = 2_000_000_000
MAX_LABELS = 1000
MIN_SLICES = 4  # of a scan. A label map may have fewer
FORMS = ("sform", "qform", "pixdim")  # the parts of a NIfTI header that --orientation can choose
# What a fourth axis may hold besides time.
CHANNELS, ECHOES, DIFFUSION = "channels, such as colours", "echoes", "diffusion weightings or directions"
INVERSIONS, FLIP_ANGLES, PARTS = "inversion times", "flip angles", "kinds of image, such as magnitude and phase"
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and the world of ITK and DICOM, in either direction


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
    if len(further := [count for count in shape[3:] if count > 1]) > 1:
        raise InputError(
            f"{source} has several channels per voxel ({sides(shape)}). Save each channel as a separate file."
        )
    return (*[*shape, 1, 1][:3], *further)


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
    return along_axes(affine, str(option).upper())


def along_axes(affine: np.ndarray, letters: str) -> np.ndarray:
    """An affine with the same voxel size, whose axes point to the `letters`."""
    chosen = np.diag([0.0, 0, 0, 1])
    for column, (row, sign) in enumerate(orientations.axcodes2ornt(letters)):
        chosen[int(row), column] = sign * np.linalg.norm(affine[:3, column])
    return chosen
