"""The plan of the `fast` preset: a profile from the cohort's fingerprint, adjusted to its working grid."""

import math
from collections.abc import Sequence

import numpy as np

from data_util.datasets.case import Case
from data_util.geometry.mismatch import Mismatch
from styleseg.planning.profiles import profile_of, settings_of
from styleseg.run.plan import Decision, Fingerprint

LARGE_GRID = 4e6  # working voxels. A smaller grid gets fewer steps
MOST_STEPS_IN_3D = 3300  # over all iterations. Without thick slices, a patch takes twice as long
POOL_VOXELS, SMALLEST_POOL, LARGEST_POOL = 8e6, 24, 40  # voxels, then scans, that are labelled in each round


def inputs(contrasts: Sequence[str], scans: Sequence[Case], registers: bool) -> list[Decision]:
    """How several contrasts and time series are used. This depends on the data and the options, not on a setting."""
    made = []
    if contrasts:
        how = "by registration" if registers else "by their file headers"
        reason = f"The labels belong to {contrasts[0]}, and the other contrasts are aligned to it {how}"
        made.append(Decision("Contrasts", f"{', '.join(contrasts)} are used. {reason}", {}))
    if frames := [case.image for case in scans if case.frame is not None]:
        made.append(Decision("Time series", f"training uses {len(frames)} frames of {len(set(frames))} series", {}))
    return made


def adaptation(mismatch: Mismatch) -> list[Decision]:
    """Empty if the atlas is like the scans already."""
    reason = f"the scans {', and they '.join(mismatch.causes)}. The atlas is adapted to them, and its labels stay exact"
    return [Decision("Atlas", reason, {})] if mismatch.causes else []


def profile(data: Fingerprint) -> Decision:
    within = "and fills the scan" if data.labelled_mm >= data.tissue_mm else f"in {data.tissue_mm:.0f} mm of tissue"
    reason = (
        f"{profile_of(data)}. After affine alignment, most scans have a correlation of {data.correlation:.2f} or more "
        f"with the atlas. The labelled region is about {data.labelled_mm:.0f} mm across, {within}"
    )
    settings = settings_of(profile_of(data))
    del settings["placing"], settings["seg_steps"]  # Other decisions adjust these.
    if data.structures == 1:  # Swelling varies the structures' sizes against each other.
        settings["swelling"] = 0.0
    return Decision("Profile", reason, settings)


def motion(data: Fingerprint, scans: Sequence[Case]) -> list[Decision]:
    """Only for time series, since on hearts at end-diastole such small shapes cost 0.006 Dice."""
    if not (profile(data).settings["swelling"] and any(case.frame is not None for case in scans)):
        return []
    return [Decision("Motion", "in a time series, a structure may almost empty", {"shrinks_to": 0.1})]


def placing(data: Fingerprint) -> Decision:
    how = settings_of(profile_of(data))["placing"]
    method = {
        "affine": "affine alignment to the atlas",
        "body": "affine alignment, and by a search over every position",
        "localiser": "the localiser, a network that finds the organ, and by a search over every position",
    }
    return Decision("Initial alignment", f"each scan is located by {method[how]}", {"placing": how})


def working_grid(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A patch with few slices is cheap, so it can be wider. A small grid needs fewer steps, and allows more scans."""
    size = f"the region around the labels in these {data.modality} scans has {' x '.join(map(str, shape))} voxels"
    slices = f". The atlas's slices are {data.anisotropy:.1f} times as thick as a pixel is wide" if keeps_slices else ""
    usual, voxels = settings_of(profile_of(data)), math.prod(shape)
    steps = usual["seg_steps"] * min(1.0, voxels / LARGE_GRID) ** 0.25
    settings = {
        "keep_slices": keeps_slices,
        "patch": 64 if keeps_slices else 48,
        "seg_steps": int(round(steps if keeps_slices else min(steps, MOST_STEPS_IN_3D / usual["iterations"]), -1)),
        "pool": int(np.clip(POOL_VOXELS / voxels, SMALLEST_POOL, LARGEST_POOL)),
    }
    return Decision("Working grid", size + slices, settings)


def plan(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> list[Decision]:
    """`shape` is that of the working grid, which depends on the `placing` setting."""
    return [profile(data), placing(data), working_grid(data, shape, keeps_slices)]
