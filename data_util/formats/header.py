"""Decide what a header says about size and orientation, and say so whenever we have to assume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel import orientations

from data_util.errors import InputError, log

MAX_VOXELS = 2_000_000_000
MIN_SLICES = 4
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI unit code; any other counts as millimetres


def check_orientation(option: str | None) -> None:
    if option in (None, "sform", "qform"):
        return
    letters = str(option).upper()
    if len(letters) != 3 or any(sum(letter in pair for letter in letters) != 1 for pair in ("LR", "PA", "IS")):
        raise InputError(f"--orientation {option} is not valid. Give sform, qform, or three axis letters such as RAS.")


def spatial_shape(shape: Sequence[int], source: str) -> tuple[int, ...]:
    """The three sides of the volume that a header describes. Runs before any voxel is read."""
    shape = [int(side) for side in shape]
    sides = " x ".join(map(str, shape))
    if math.prod(shape) > MAX_VOXELS or min(shape, default=0) < 1:
        raise InputError(
            f"{source} claims {sides} voxels, and the limit is {MAX_VOXELS:,}. "
            "If its header is damaged, export it again; otherwise crop or downsample it."
        )
    if math.prod(shape[3:]) > 1:
        raise InputError(f"{source} is a time series or has several channels ({sides}). Save one 3D volume from it.")
    if len(shape) < 3 or min(shape[:3]) < MIN_SLICES:
        raise InputError(f"{source} is a single slice or a thin slab ({sides}). Give a whole 3D scan.")
    return tuple(shape[:3])


def usable(affine: np.ndarray) -> bool:
    if not np.isfinite(affine).all():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3])) > 0.1 * np.prod(np.linalg.norm(affine[:3, :3], axis=0)))


def assume_orientation(affine: np.ndarray, option: str | None, source: str) -> np.ndarray:
    """For a header with no orientation: the user's axis letters, or else the format's own convention."""
    if option in (None, "sform", "qform"):
        assumed = "".join(orientations.aff2axcodes(affine))
        log.warning(
            f"{source} has no orientation in its header, so its axes were assumed to point {assumed}, "
            "and left and right may be swapped. To change that, give its axes, as in --orientation RAS."
        )
        return affine
    chosen = np.diag([0.0, 0, 0, 1])
    for column, (row, sign) in enumerate(orientations.axcodes2ornt(str(option).upper())):
        chosen[int(row), column] = sign * np.linalg.norm(affine[:3, column])
    return chosen


def nifti_affine(header: Any, option: str | None, source: str) -> np.ndarray:
    """The voxel-to-millimetre matrix of a NIfTI header: the sform, unless only the qform will do."""
    forms = {}
    for name, read in (("sform", header.get_sform), ("qform", header.get_qform)):
        try:
            matrix, code = read(coded=True)
        except ValueError:
            continue
        if code and usable(matrix):
            forms[name] = matrix
    if len(forms) == 2 and option not in forms:
        sform, qform = ("".join(orientations.aff2axcodes(matrix)) for matrix in forms.values())
        flipped = np.linalg.det(forms["sform"]) * np.linalg.det(forms["qform"]) < 0
        if flipped or any(a + b in ("LR", "RL") for a, b in zip(sform, qform, strict=True)):
            log.warning(
                f"{source}: its sform ({sform}) and qform ({qform}) disagree on left and right. "
                "The sform was assumed to be right; to use the other, give --orientation qform."
            )
    if forms:
        affine = forms[option] if option in forms else next(iter(forms.values()))
    else:
        affine = assume_orientation(header.get_base_affine(), option, source)
    scale = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return np.diag([scale, scale, scale, 1.0]) @ affine
