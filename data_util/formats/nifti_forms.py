"""A NIfTI header gives its geometry up to three times: as sform, qform and pixdim. Decide which is true."""

from typing import Any

import numpy as np
from nibabel import orientations

from data_util.errors import GuessedOrientation, GuessedSize, warn
from data_util.formats.header import assume_orientation, usable

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI unit code; any other counts as millimetres
_SCANNER, _ALIGNED = 1, 2  # codes of a form. The higher ones name templates
SAME_SIZE = 0.005  # as a share


def _in_millimetres(header: Any, affine: np.ndarray) -> np.ndarray:
    scale = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return np.diag([scale, scale, scale, 1.0]) @ affine


def forms_of(header: Any) -> dict[str, np.ndarray]:
    """The sform and the qform in millimetres, as far as they are set and usable."""
    forms = {}
    for name, read in (("sform", header.get_sform), ("qform", header.get_qform)):
        try:
            matrix, code = read(coded=True)
        except ValueError:
            continue
        if code and usable(matrix):
            forms[name] = _in_millimetres(header, matrix)
    return forms


def _swap_sides(sform: np.ndarray, qform: np.ndarray) -> bool:
    letters = zip(orientations.aff2axcodes(sform), orientations.aff2axcodes(qform), strict=True)
    return np.linalg.det(sform) * np.linalg.det(qform) < 0 or any(a + b in ("LR", "RL") for a, b in letters)


def _has_size(sform: np.ndarray, pixdim: np.ndarray) -> bool:
    """Under a tilted gantry, pixdim may hold the step from slice to slice, or the distance between their planes."""
    steps = np.linalg.norm(sform[:3, :3], axis=0)
    heights = 1 / np.linalg.norm(np.linalg.inv(sform[:3, :3]), axis=1)
    return bool((np.isclose(steps, pixdim, rtol=SAME_SIZE) | np.isclose(heights, pixdim, rtol=SAME_SIZE)).all())


def _resized(sform: np.ndarray, pixdim: np.ndarray) -> np.ndarray:
    """The sform's directions and origin, with the voxel size of pixdim."""
    left, _, right = np.linalg.svd(sform[:3, :3] / np.linalg.norm(sform[:3, :3], axis=0))
    resized = sform.copy()
    resized[:3, :3] = left @ right * pixdim
    return resized


def _size(sides: np.ndarray) -> str:
    return " x ".join(f"{side:.3g}" for side in sides) + " mm"


def nifti_affine(header: Any, option: str | None, source: str) -> np.ndarray:
    """From stored voxels to RAS millimetres: the sform, unless it is missing or has lost the true voxel size."""
    forms = forms_of(header)
    if option in forms:
        return forms[option]
    if not forms:
        return assume_orientation(_in_millimetres(header, header.get_base_affine()), option, source)
    if "sform" not in forms:
        return forms["qform"]
    sform, qform = forms["sform"], forms.get("qform")
    if qform is not None and _swap_sides(sform, qform):
        letters = ["".join(orientations.aff2axcodes(form)) for form in (sform, qform)]
        message = (
            f"{source}: the sform ({letters[0]}) and qform ({letters[1]}) in its header disagree on left and right. "
            "The sform was used. To use the qform instead, give --orientation qform."
        )
        warn(GuessedOrientation(message))
        qform = None
    pixdim = np.diag(_in_millimetres(header, np.diag(np.abs(header["pixdim"][1:5]))))[:3]
    if not (np.isfinite(pixdim).all() and pixdim.all()) or _has_size(sform, pixdim):
        return sform
    by_pixdim = _resized(sform, pixdim) if qform is None else qform
    if option == "pixdim":
        return by_pixdim
    # Programs that write only an sform leave pixdim at 1. Registration tools keep the true size in pixdim.
    code = int(header["sform_code"])
    unset = (header["pixdim"][1:4] == 1).all() and (code == _SCANNER or (code == _ALIGNED and qform is None))
    taken, other = ("sform", "pixdim") if unset else ("pixdim", "sform")
    message = (
        f"{source} has two voxel sizes in its header: {_size(np.linalg.norm(sform[:3, :3], axis=0))} in the sform, and "
        f"{_size(pixdim)} in the pixdim. The {taken} was taken for true. To use the {other} instead, give "
        f"--orientation {other}."
    )
    warn(GuessedSize(message))
    return sform if unset else by_pixdim
