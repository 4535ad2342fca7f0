"""Decide what a fourth axis holds: time, a task's contrasts, one-hot labels, or something else such as echoes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_util.errors import InputError, warn
from data_util.formats.contents import companion
from data_util.formats.header import CHANNELS, DIFFUSION, ECHOES, FLIP_ANGLES, INVERSIONS, PARTS
from data_util.formats.options import Options
from data_util.formats.sidecar import listed_contrasts, sidecar_of
from data_util.formats.table import split_name
from data_util.volume import Volume

_BY_SUFFIX = {
    "dwi": DIFFUSION, "MEGRE": ECHOES, "MESE": ECHOES, "IRT1": INVERSIONS, "MP2RAGE": INVERSIONS, "VFA": FLIP_ANGLES,
}  # fmt: skip
_BY_LIST = {"EchoTime": ECHOES, "InversionTime": INVERSIONS, "FlipAngle": FLIP_ANGLES, "DiffusionBValue": DIFFUSION}
SIGNED, UNSIGNED = 0.25, 0.001  # shares of negative voxels, in a phase image and in a magnitude image


def _by_other_files(path: Path) -> str:
    about = sidecar_of(path)
    if (path.is_file() and companion(path, "bval", "bvals", "bvec", "bvecs")) or "DIFFUSION" in str(
        about.get("ImageType")
    ):
        return DIFFUSION
    for field, kind in _BY_LIST.items():
        if isinstance(about.get(field), list) and len(set(map(str, about[field]))) > 1:
            return kind
    return _BY_SUFFIX.get(re.split("[_.]", split_name(path)[0])[-1], "")


def _by_values(volume: Volume) -> str:
    sample = volume.data[::2, ::2, ::2]
    negative = np.count_nonzero(sample < 0, (0, 1, 2)) / np.maximum(np.count_nonzero(sample, (0, 1, 2)), 1)
    return PARTS if negative.max() > SIGNED and negative.min() < UNSIGNED else ""


def other_than_time(volume: Volume) -> str:
    """What the volumes along the fourth axis are. Empty if nothing speaks against time, or if there is only one."""
    if not volume.is_series:
        return ""
    return volume.fourth_axis or _by_other_files(Path(volume.source)) or _by_values(volume)


def _picked(volume: Volume, number: int) -> Volume:
    if number > len(volume.frames):
        raise InputError(f"{volume.source} has no volume {number}. Give a --volume from 1 to {len(volume.frames)}.")
    return replace(volume, data=volume.data[..., number - 1].copy())


def in_time(volume: Volume, options: Options) -> Volume:
    """A scan as one volume or as a time series."""
    if not volume.is_series:
        return volume
    if options.volume:
        return _picked(volume, options.volume)
    description = Path(volume.source).absolute().parent.parent / "dataset.json"
    if len(names := [*listed_contrasts(description).values()]) == len(volume.frames):
        warn(f"{description} lists {len(names)} channels per scan. Only the first, {names[0]}, is read.")
        return volume.frame(0)
    if not options.as_stored and (kind := other_than_time(volume)):
        raise InputError(
            f"{volume.source} contains {len(volume.frames)} volumes. They are different {kind}, not a time series. To "
            "pick one volume, give its number, as in --volume 1."
        )
    return volume


def _one_hot_ids(masks: np.ndarray) -> np.ndarray:
    """From masks, (x, y, z, channels), that do not overlap. If they fill the volume, one of them is the background."""
    ids = np.arange(1, masks.shape[3] + 1, dtype=np.int32)
    if masks.any(axis=3).all():
        on_faces = sum(np.take(masks, [0, -1], axis).sum(axis=(0, 1, 2)) for axis in range(3))
        background = int(np.argmax(on_faces))
        ids = np.insert(ids[:-1], background, 0)
    return ids[masks.argmax(axis=3)] * masks.any(axis=3)


def labels_in_time(labels: Volume, options: Options, of_a_series: bool | None) -> Volume:
    """A label map as one volume or as a time series. One-hot channels become ids, from 1 in their order.

    `of_a_series` says whether the labels' scan is one, or is None if there is no scan.
    """
    if not labels.is_series:
        return labels
    masks = labels.data > 0
    is_binary = bool((labels.data[masks] == labels.data.max()).all())
    counts, filled = masks.sum(axis=3, dtype=np.uint16), np.count_nonzero(masks.any(axis=(0, 1, 2)))
    # In a series of one structure, the labelled frames overlap, or only one frame is labelled.
    may_be_channels = labels.fourth_axis == CHANNELS or (of_a_series is False and not options.volume)
    are_channels = counts.all() or may_be_channels or (filled > 1 and not of_a_series)
    if is_binary and counts.max() == 1 and are_channels and (filled > 1 or not of_a_series):
        return replace(labels, data=_one_hot_ids(masks))
    if is_binary and (labels.stored(masks).sum(axis=0) == 1).all():
        raise InputError(
            f"{labels.source} seems to hold one-hot channels along its first axis. Move the channels to the last axis, "
            "or save one id for each voxel."
        )
    if options.volume:
        return _picked(labels, options.volume)
    if labels.fourth_axis == CHANNELS or (is_binary and may_be_channels and counts.max() > 1):
        raise InputError(
            f"{labels.source} has {len(labels.frames)} channels that overlap, or are not masks. Save one id for each "
            "voxel, or give a folder with one mask for each structure."
        )
    return labels
