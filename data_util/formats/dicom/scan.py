"""Stack a series' frames into a volume by their positions, whether they come in one file or in many."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_util.errors import GuessedSize, InputError, warn
from data_util.formats.dicom.instance import Frame, load, parsing, stored_pixels
from data_util.formats.dicom.series import Series, series_at
from data_util.formats.dicom.timing import other_than_time, volumes_of
from data_util.formats.dicom.values import real_values, unit_of
from data_util.formats.header import LPS, MIN_SLICES, assume_orientation, check_size, sides, usable
from data_util.formats.options import Options
from data_util.volume import Volume, squared

EVEN = 0.1  # the fraction by which a step between slices may differ from the mean step


@dataclass(frozen=True)
class Stack:
    """`frames` in order along the third axis. `affine` leads from (column, row, slice) to RAS millimetres.

    A time series has its `later` volumes' frames in the same order.
    """

    frames: list[Frame]
    affine: np.ndarray
    later: Sequence[list[Frame]] = ()


def frame_affine(frame: Frame, step: np.ndarray) -> np.ndarray:
    """Of a stack that starts at `frame`, and moves on by `step`, (3,), in LPS millimetres."""
    assert frame.axes is not None and frame.position is not None
    affine = np.eye(4)
    affine[:3] = np.column_stack([frame.axes.T * (1 if frame.spacing is None else frame.spacing), step, frame.position])
    return LPS @ affine


def _unevenness(gaps: np.ndarray) -> str:
    """Describe the uneven gaps, and say what to do."""
    runs = [(gap, len(list(run))) for gap, run in itertools.groupby(float(f"{gap:.3g}") for gap in gaps)]
    long_runs = [gap for gap, length in runs if length >= 3]
    if long_runs and max(long_runs) > (1 + EVEN) * min(long_runs):
        first, *later = long_runs
        then = next(gap for gap in later if abs(gap - first) > EVEN * min(long_runs) / 2)
        return (
            f"the spacing changes from {first:g} to {then:g} mm. Resample the scan to an even spacing with dcm2niix or "
            "3D Slicer, or keep only one evenly spaced part."
        )
    return (
        f"the gaps range from {gaps.min():.3g} to {gaps.max():.3g} mm, so some slices may be missing. Copy the whole "
        "series again."
    )


def _without_positions(frames: Sequence[Frame], source: str, orientation: str | None) -> Stack:
    first = frames[0]
    if first.path != frames[-1].path:
        raise InputError(f"{source} gives no positions for its slices, so their order is unknown. Export it again.")
    across, down = (1.0, 1.0) if first.spacing is None else first.spacing
    size = across, down, first.step or 1.0
    message = (
        f"{source} gives no positions for its frames. The frames were stacked in their stored order, with voxels of "
        f"{sides([f'{side:g}' for side in size])} mm."
    )
    warn(message if first.spacing is not None and first.step else GuessedSize(message))
    return Stack(list(frames), assume_orientation(LPS @ np.diag([*size, 1.0]), orientation, source))


def stack_of(series: Series, source: str, orientation: str | None) -> Stack:
    if series.first.is_mosaic:
        raise InputError(
            f"{source} is a Siemens mosaic, with all its slices tiled in one picture. Convert it with dcm2niix."
        )
    frames, *others = series.stacks
    check_size([*frames[0].size, len(frames)], source)
    if sum(map(len, others)) >= MIN_SLICES:
        raise InputError(
            f"{source} has slices of several sizes or orientations in one series. Keep only the slices of one size and "
            "orientation."
        )
    if others:
        warn(
            f"{source}: {others[0][0].path.name} differs from the other slices in size or orientation, and was left "
            "out."
        )
    first = frames[0]
    if first.axes is None or any(frame.position is None for frame in frames):
        return _without_positions(frames, source, orientation)
    if first.spacing is None:
        warn(GuessedSize(f"{source} gives no pixel spacing, so 1 mm was assumed. Measured volumes may be wrong."))
    normal = np.cross(*first.axes)
    frames, *later = volumes_of(series.places, source)
    steps = np.diff(np.array([frame.position for frame in frames]), axis=0) if len(frames) > 1 else normal[None]
    step = steps.mean(axis=0)  # Under a tilted gantry it is not along the normal.
    if np.abs(steps - step).max() > EVEN * np.linalg.norm(step):
        raise InputError(f"{source} has unevenly spaced slices: {_unevenness(np.linalg.norm(steps, axis=1))}")
    affine = frame_affine(frames[0], step)
    if not usable(affine):
        raise ValueError("its header has no usable voxel size")
    return Stack(frames, affine, later)


def read(path: Path, options: Options, as_a_map: bool = False) -> Volume:
    """From a folder with one scan, or any file of a scan. `as_a_map`, it gets its real-world values and their unit."""
    series, unit = series_at(path, as_a_map), ""
    stack = stack_of(series, str(path), options.axes)
    for note in series.notes:
        warn(f"{path}: {note}.")
    volumes = [stack.frames, *stack.later]
    places: dict[Path, list[tuple[int, int]]] = {}
    for time, frames in enumerate(volumes):
        for at, frame in enumerate(frames):
            places.setdefault(frame.path, []).append((at, time))
    data = np.empty((*stack.frames[0].size, len(stack.frames), len(volumes)), np.float32, order="F")
    for file, own in places.items():
        with parsing(file):
            pixels = stored_pixels(dataset := load(file, pixels=True))
            unit = unit_of(dataset) if as_a_map else ""
            for at, time in own:
                frame = volumes[time][at]
                mapped, stored = real_values(dataset, frame.index) if as_a_map else None, pixels[frame.index]
                data[..., at, time] = mapped(stored) if mapped else stored * frame.slope + frame.intercept
    volume = Volume.from_stored(
        data if stack.later else data[..., 0], stack.affine, str(path), itk=squared(stack.affine)
    )
    return replace(volume, fourth_axis=other_than_time(series.places) if stack.later else "", unit=unit)
