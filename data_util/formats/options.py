"""The user's options that say how to read a file. They travel as one short text, which records can keep."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from data_util.errors import InputError
from data_util.formats.header import FORMS

VoxelSize = float | str | Sequence[float]
AS_STORED = "stored"  # the text that reads every volume of a file, and needs no voxel size. It is for a scan's identity
_TEXT = re.compile(r"(\w*)(?:\*([^#@]+))?(?:#(\d+))?(?:@(.+))?")


@dataclass(frozen=True)
class Options:
    """--orientation's `axes`, --voxel-scale's `scale`, --volume from 1, and --voxel-size's `size` in mm."""

    axes: str | None = None
    scale: float | None = None
    volume: int | None = None
    size: tuple[float, ...] | None = None
    as_stored: bool = False

    @classmethod
    def of(cls, text: str | None) -> "Options":
        if text == AS_STORED:
            return cls(as_stored=True)
        if not (match := _TEXT.fullmatch(str(text or ""))):
            return cls(text)
        axes, scale, volume, size = match.groups()
        return cls(axes or None, float(scale) if scale else None, int(volume) if volume else None, _size(size))

    @property
    def text(self) -> str | None:
        """Such as RAS*0.1#2."""
        parts = {"": self.axes, "*": self.scale, "#": self.volume, "@": ",".join(map(repr, self.size or ()))}
        return "".join(f"{mark}{value}" for mark, value in parts.items() if value) or None


def _size(given: VoxelSize | None) -> tuple[float, ...] | None:
    if given is None:
        return None
    parts = re.split("[,x]", given) if isinstance(given, str) else given if isinstance(given, Sequence) else [given]
    try:
        sides = tuple(map(float, parts))
    except ValueError:
        sides = ()
    if len(sides) not in (1, 3) or not all(0 < side < math.inf for side in sides):
        raise InputError(
            f"--voxel-size is {given}. Give one size in mm, or three for x, y and z, as in 0.02,0.02,0.05."
        )
    return sides * (3 // len(sides))


def _check_axes(axes: str | None) -> None:
    letters = str(axes).upper()
    is_letters = len(letters) == 3 and all(sum(one in pair for one in letters) == 1 for pair in ("LR", "PA", "IS"))
    if not (axes is None or axes in FORMS or is_letters):
        raise InputError(
            f"--orientation {axes} is not valid. Give sform, qform, pixdim, or three axis letters such as RAS."
        )


def as_one_option(
    orientation: str | None,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
) -> str | None:
    """Check the options, and give their text. `orientation` may be such a text, to which the others are then added."""
    before = Options.of(orientation)
    _check_axes(orientation if before.as_stored else before.axes)
    if voxel_scale is not None and not 0 < voxel_scale < math.inf:
        raise InputError(f"--voxel-scale is {voxel_scale}. Give the factor that corrects the voxel size, such as 0.1.")
    if volume is not None and volume < 1:
        raise InputError(f"--volume is {volume}. Give the number of a volume, counting from 1.")
    size = _size(voxel_size) or before.size
    return Options(before.axes, voxel_scale or before.scale, volume or before.volume, size).text
