"""Sort a stack with several frames at each position into its volumes: in time as in a cine, or by echo and the like."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_util.errors import InputError
from data_util.formats.dicom.instance import Frame
from data_util.formats.header import DIFFUSION

SAME_PLACE = 0.05  # of a pixel's side or, if that is less, of the stated step between slices


def same_place(frame: Frame) -> float:
    """The distance in mm under which two positions count as one."""
    return SAME_PLACE * min(frame.step or np.inf, 1.0 if frame.spacing is None else float(frame.spacing.min()))


def by_position(frames: Sequence[Frame]) -> list[list[Frame]]:
    """Parallel frames, in order along their normal. Each frame that has no position counts as a place of its own."""
    first = frames[0]
    if first.axes is None or any(frame.position is None for frame in frames):
        return [[frame] for frame in frames]
    positions = np.array([frame.position for frame in frames])
    order = np.argsort(positions @ np.cross(*first.axes), kind="stable")
    apart = np.linalg.norm(np.diff(positions[order], axis=0), axis=1) > same_place(first)
    return [[frames[index] for index in sorted(part)] for part in np.split(order, np.flatnonzero(apart) + 1)]


def other_than_time(places: Sequence[Sequence[Frame]]) -> str:
    """What tells the frames at one position apart, if that is not time."""
    differing = (
        kind
        for kind in places[0][0].weighting
        if any(len({frame.weighting[kind] for frame in place}) > 1 for place in places)
    )
    return next(differing, DIFFUSION if places[0][0].is_diffusion else "")


def clock_of(places: Sequence[Sequence[Frame]]) -> int | None:
    """The first clock that tells the frames at each position apart. Each slice of a cine is another heartbeat."""
    for clock in range(len(places[0][0].times)):
        if all(len({frame.times[clock] for frame in place} - {None}) == len(place) for place in places):
            return clock
    return None


def _by_weighting(frame: Frame) -> tuple[list[str | float], list[float], Path, int]:
    parts = re.split(r"(\d+\.?\d*)", str(frame.weighting))
    numbered = [float(part) if at % 2 else part for at, part in enumerate(parts)]
    return numbered, [time or 0 for time in frame.times], frame.path, frame.index


def volumes_of(places: Sequence[Sequence[Frame]], source: str) -> list[list[Frame]]:
    """The frames of each volume, from the frames at each position."""
    count, clock = max(map(len, places)), clock_of(places)
    holds = f"{source} contains {'two' if count == 2 else count} volumes, with several slices at one position"
    if count == 1 or other_than_time(places):
        ordered = [sorted(place, key=_by_weighting) for place in places]
    elif clock is not None:
        ordered = [sorted(place, key=lambda frame: frame.times[clock] or 0) for place in places]
    else:
        raise InputError(
            f"{holds}, but has no trigger time, temporal position or acquisition time to put the volumes in order. To "
            "pick one volume, convert the series with dcm2niix, or copy that volume's files to a separate folder."
        )
    if (fewest := min(map(len, places))) < count:
        raise InputError(
            f"{holds}, but another position has only {fewest} of the {count} slices. Copy the whole series again."
        )
    return [list(volume) for volume in zip(*ordered, strict=True)]
