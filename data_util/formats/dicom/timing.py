"""Sort a stack with several frames at each position, such as a cine, into its volumes in time."""

from collections.abc import Sequence

import numpy as np

from data_util.errors import InputError
from data_util.formats.dicom.instance import Frame
from data_util.formats.dicom.series import SAME_PLACE

_PICK_ONE = "To pick one volume, convert the series with dcm2niix, or copy that volume's files to a separate folder."


def _by_position(frames: Sequence[Frame]) -> list[list[Frame]]:
    places: dict[tuple[float, ...], list[Frame]] = {}
    for frame in frames:
        assert frame.position is not None
        places.setdefault(tuple(np.round(frame.position / (10 * SAME_PLACE)) + 0.0), []).append(frame)
    return list(places.values())


def volumes_in_time(frames: Sequence[Frame], source: str) -> list[list[Frame]]:
    """The frames of each volume. Each position has its own clock, as each slice of a cine is another heartbeat."""
    places = _by_position(frames)
    count = max(map(len, places))
    holds = f"{source} contains {'two' if count == 2 else count} volumes, with several slices at one position"
    for kind in frames[0].weighting:
        if any(len({frame.weighting[kind] for frame in place}) > 1 for place in places):
            raise InputError(f"{holds}. The volumes are different {kind}, not a time series. {_PICK_ONE}")
    for clock in range(len(frames[0].times)):
        if all(len({frame.times[clock] for frame in place} - {None}) == len(place) for place in places):
            if min(map(len, places)) < count:
                raise InputError(
                    f"{holds}, but another position has only {min(map(len, places))} of the {count} slices. Copy the "
                    "whole series again."
                )
            ordered = [sorted(place, key=lambda frame: frame.times[clock] or 0) for place in places]
            return [list(volume) for volume in zip(*ordered, strict=True)]
    raise InputError(f"{holds}, but has no trigger time or temporal position to put the volumes in order. {_PICK_ONE}")
