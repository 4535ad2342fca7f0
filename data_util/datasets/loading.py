"""Read a case: all its contrasts, and all its frames or one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import Case
from data_util.errors import InputError, noted
from data_util.formats.label_maps import drawn_on
from data_util.formats.options import AS_STORED
from data_util.formats.reading import as_a_scan, is_blank, read_in_time, read_series, read_whole
from data_util.volume import Volume


def together(contrasts: Sequence[Volume | None]) -> Volume:
    """The first contrast that is present, with the others attached as `further`."""
    lead, scan = next((at, one) for at, one in enumerate(contrasts) if one)
    for other in filter(None, contrasts):
        if other.is_series and len(other.frames) != len(scan.frames):
            raise InputError(
                f"{other.source} has {len(other.frames)} frames, but {scan.source} has {len(scan.frames)}. Give each "
                "additional contrast as a single volume, or with as many frames as the first contrast."
            )
    return replace(scan, further=(*contrasts[:lead], *contrasts[lead + 1 :]), lead=lead)


def along_the_fourth_axis(whole: Volume, count: int) -> Volume:
    """Split a 4D file into contrasts. A blank volume is a missing contrast, and a 3D file has only the first."""
    if whole.is_series and len(whole.frames) != count:
        raise InputError(
            f"{whole.source} has {len(whole.frames)} volumes, but {count} contrasts are expected. Save the file with "
            "one volume for each contrast, and a blank volume for any missing contrast."
        )
    present = [None if is_blank(one) else one for one in whole.frames]
    return as_a_scan(together([*present, *[None] * (count - len(present))]) if any(present) else whole.frame(0))


def _further(path: Path | None, orientation: str | None) -> Volume | None:
    """A blank contrast counts as missing. It may be a mask, of something that this patient lacks."""
    volume = read_in_time(path, orientation) if path else None
    return None if volume is None or is_blank(volume) else as_a_scan(volume)


def read_case(case: Case, orientation: str | None = None) -> Volume:
    if case.image in case.channels:
        return along_the_fourth_axis(read_whole(case.image, orientation), 1 + len(case.channels))
    own, further = read_series(case.image, orientation), [_further(path, orientation) for path in case.channels]
    scan = together([*further[: case.lead], own, *further[case.lead :]])
    if case.frame is None:
        return scan
    if not 0 <= case.frame < len(scan.frames):
        raise InputError(f"{case.image} has no frame {case.frame + 1}. Give a frame from 1 to {len(scan.frames)}.")
    return scan.frame(case.frame)


def as_its_header_says(case: Case) -> Volume:
    """The whole scan, without any option of reading. Its `identity` then depends on the file alone."""
    with noted(quiet=True):
        return read_case(replace(case, frame=None), AS_STORED)


def read_labelled_case(case: Case, orientation: str | None = None) -> tuple[Volume, Volume]:
    """A scan, and on its grid the labels that a person gave it."""
    assert case.labels is not None
    scan = read_case(case, orientation)
    return scan, drawn_on(scan, case.labels, orientation, case.frame)
