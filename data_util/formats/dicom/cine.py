"""Join a cine that was exported as one series for each slice, as Siemens scanners do."""

import contextlib
import functools
import re
from collections.abc import Sequence
from pathlib import Path

from data_util.errors import InputError
from data_util.formats.dicom.instance import Instance, is_dicom, read_instance
from data_util.formats.dicom.timing import by_position


def stack_name(instance: Instance) -> str:
    """The slices' descriptions may end in a number, as in cine_sax_b3."""
    return re.sub(r"([\W_]b|[\W_]*)\d+$", "", instance.description)


def stack_key(instance: Instance) -> tuple[object, ...]:
    """What the slices of one cine share."""
    return (
        instance.patient,
        instance.study,
        instance.world,
        stack_name(instance),
        instance.frames[0].size if instance.frames else None,
    )


def is_one_slice_in_time(instances: Sequence[Instance]) -> bool:
    frames = [frame for one in instances if one.is_scan and not one.is_mosaic for frame in one.frames]
    return len(frames) > 1 and frames[0].position is not None and len(by_position(frames)) == 1


def latest_of_each_slice(parts: Sequence[Sequence[Instance]]) -> list[Sequence[Instance]]:
    """A slice that was acquired again, as after a failed breath-hold, has a higher series number."""
    by_frame = {id(part[0].frames[0]): part for part in parts}
    places = by_position([part[0].frames[0] for part in parts])
    return [
        max((by_frame[id(frame)] for frame in place), key=lambda part: part[0].series_number.zfill(12))
        for place in places
    ]


@functools.lru_cache(4096)
def _first_key(folder: Path, _changed: int) -> tuple[object, ...] | None:
    with contextlib.suppress(InputError, OSError, StopIteration):
        files = (path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith("."))
        return stack_key(read_instance(next(filter(is_dicom, files))))
    return None


def folders_like(folder: Path, instance: Instance) -> list[Path]:
    """Those beside a slice's `folder` that may hold the cine's other slices, and itself."""
    with contextlib.suppress(OSError):
        beside = (one for one in sorted(folder.absolute().parent.iterdir()) if one.is_dir())
        found = [one for one in beside if _first_key(one, one.stat().st_mtime_ns) == stack_key(instance)]
        return found if folder.absolute() in found else [folder]
    return [folder]
