"""The plan of the `fast` preset: a few independent decisions, each made from the cohort's fingerprint.

A number is a blend of its values for four kinds of cohort, so a small change of the data makes a small change of plan.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from data_util.datasets.case import Case
from styleseg.run.plan import LEAST_LOCALISER_GAIN, Decision, Fingerprint

# Each measurement moves a cohort from one kind to another between these two values.
ALIKE = 0.82, 0.90  # correlation
BODY_MM, SURROUNDED = (60, 100), (0.3, 0.6)  # the atlas's size, and its labelled share
LARGE_MM = 120, 150  # the labels' size
SMALLEST_SHARE = 0.001  # of the field of view. A smaller structure has under 50 voxels, and the coarse network loses it

LARGE_GRID = 4e6  # working voxels. A smaller grid gets fewer steps
MOST_STEPS_IN_3D = 2200  # over all iterations. Without thick slices, a patch takes twice as long
POOL_VOXELS, SMALLEST_POOL, LARGEST_POOL = 8e6, 24, 40  # voxels, then scans, that are labelled in each round


class ByKind(NamedTuple):
    """For scans that are `alike` as heads are, for varied `crop`s, and for `large` and `small` organs in a body."""

    alike: Any
    crop: Any
    large: Any
    small: Any


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return float(np.interp(value, ends, (0, 1)))


def kinds(data: Fingerprint) -> ByKind:
    """The weight of each kind in this cohort. The weights sum to 1."""
    alike, large = _ramp(data.correlation, ALIKE), _ramp(data.labelled_mm, LARGE_MM)
    body = (1 - alike) * max(_ramp(data.tissue_mm, BODY_MM), 1 - _ramp(data.labelled_share, SURROUNDED))
    return ByKind(alike, 1 - alike - body, body * large, body * (1 - large))


def _cannot_be_localised(data: Fingerprint) -> bool:
    return data.localiser_gain is not None and data.localiser_gain < LEAST_LOCALISER_GAIN


def _blend(data: Fingerprint, **values: float) -> float:
    return round(float(np.dot(kinds(data), ByKind(**values))), 2)


def _mainly(data: Fingerprint, **values: Any) -> Any:
    return ByKind(**values)[int(np.argmax(kinds(data)))]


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


def placing(data: Fingerprint) -> Decision:
    """Organs that fill much of a body are aligned with it. A small one may lie anywhere, so a localiser is tried.

    If the localiser does worse than affine alignment, a coarse network corrects that alignment instead.
    """
    how = _mainly(data, alike="affine", crop="affine", large="body", small="localiser")
    within = "and fills the scan" if data.labelled_mm >= data.tissue_mm else f"in {data.tissue_mm:.0f} mm of tissue"
    reason = (
        f"after affine alignment, most scans have a correlation of {data.correlation:.2f} or more with the atlas. "
        f"The labelled region is about {data.labelled_mm:.0f} mm across, {within}"
    )
    if _cannot_be_localised(data):
        how = "cascade" if data.smallest_share >= SMALLEST_SHARE else "body"
        reason = (
            "in a trial, the localiser found the organ less well than affine alignment did "
            f"(its score was {data.localiser_gain:.2f}, and it needs {LEAST_LOCALISER_GAIN} or more)"
        )
    method = {
        "affine": "affine alignment to the atlas",
        "body": "affine alignment, with a wide margin around the organs",
        "localiser": "the localiser, a network that finds the organ",
        "cascade": "affine alignment, corrected by a coarse network",
    }
    return Decision("Placing", f"{reason}. Each scan is located by {method[how]}", {"placing": how})


def working_grid(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A patch with few slices is cheap, so it can be wider."""
    size = f"the region around the labels of this {data.modality} atlas has {' x '.join(map(str, shape))} voxels"
    slices = f". Its slices are {data.anisotropy:.1f} times as thick as a pixel is wide" if keeps_slices else ""
    return Decision("Working grid", size + slices, {"keep_slices": keeps_slices, "patch": 64 if keeps_slices else 48})


def schedule(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A small working grid is covered in fewer steps, and more of its scans fit into each round."""
    voxels, iterations = math.prod(shape), round(_blend(data, alike=2, crop=2, large=3, small=2))
    steps = _blend(data, alike=720, crop=1440, large=1400, small=1600) * min(1.0, voxels / LARGE_GRID) ** 0.25
    alike = "the scans are similar, so the U-Net soon labels them better than registration of the atlas does"
    large = "the registration of large organs keeps improving with each iteration"
    small = "for a small organ, the U-Net gains most from several rounds of training on its own predictions"
    settings = {
        "iterations": iterations,
        "self_training_rounds": (0, round(_blend(data, alike=1, crop=4, large=1, small=4))),
        "seg_steps": int(round(steps if keeps_slices else min(steps, MOST_STEPS_IN_3D / iterations), -1)),
        "cgd_weight": _blend(data, alike=1, crop=3, large=1, small=3),
        "weight_averaging": _blend(data, alike=0.5, crop=0, large=0, small=0),
        "pool": int(np.clip(POOL_VOXELS / voxels, SMALLEST_POOL, LARGEST_POOL)),
    }
    return Decision("Schedule", _mainly(data, alike=alike, crop=small, large=large, small=small), settings)


def augmentation(data: Fingerprint) -> Decision:
    settings = {
        "augment": _blend(data, alike=1, crop=1.5, large=2, small=2),
        # Warping and zooming vary the size of a single structure, but not the relative sizes of an organ's parts.
        "swelling": _blend(data, alike=0, crop=0, large=0, small=0.5) if data.structures > 1 else 0.0,
        "intensity_augmentation": _blend(data, alike=1, crop=1.5, large=1.5, small=1.5),
        "contrast_augmentation": _blend(data, alike=0.3, crop=0.5, large=0.7, small=0.7),
    }
    alike = "the scans are similar, so mild augmentation is enough"
    varied = "the scans vary in shape and appearance, so the atlas needs strong augmentation"
    return Decision("Augmentation", alike if kinds(data).alike > 0.5 else varied, settings)


def registration(data: Fingerprint) -> Decision:
    settings = {
        "reg_steps": round(_blend(data, alike=100, crop=100, large=60, small=100)),
        "discrete_search": _mainly(data, alike=False, crop=False, large=True, small=False),
        "refine_steps": round(_blend(data, alike=20, crop=30, large=30, small=30)),
        "refine_voxels": round(_blend(data, alike=700_000, crop=700_000, large=150_000, small=150_000)),
        "warps_a_scan": round(_blend(data, alike=1, crop=2, large=2, small=2)),
    }
    alike = "the scans differ little from the atlas after affine alignment"
    crop = "the structures differ in shape from scan to scan"
    body = "the tissue around the organs matches the atlas only roughly"
    return Decision("Registration", _mainly(data, alike=alike, crop=crop, large=body, small=body), settings)


def position(data: Fingerprint) -> Decision:
    """How much a structure's position in the atlas counts, against the U-Net's own prediction."""
    settings = {
        "fusion_weight": _blend(data, alike=0.3, crop=0.2, large=0.3, small=0.7),
        "prior_dropout": _blend(data, alike=0, crop=0, large=0.5, small=0),
    }
    usual = "the U-Net rarely misplaces a structure in such scans, so it is trusted more than the registered atlas"
    large = "large organs vary in position even after alignment, so the U-Net must not rely on position alone"
    small = "a small organ can resemble the tissue around it, so the registered atlas helps to decide its labels"
    return Decision("Position", _mainly(data, alike=usual, crop=usual, large=large, small=small), settings)


def volume_correction(data: Fingerprint) -> Decision:
    settings = {
        "calibration": _blend(data, alike=1, crop=0.5, large=0, small=0.5),
        "background_bias": _blend(data, alike=0, crop=0.5, large=0.5, small=0),
    }
    alike = "the scans are similar, so the U-Net's volume errors on the atlas are a good guide to those on other scans"
    varied = "the scans vary, so the U-Net's volume errors on the atlas are only a rough guide to those on other scans"
    large = "large organs that vary in position tend to be segmented too small"
    return Decision("Volume correction", _mainly(data, alike=alike, crop=varied, large=large, small=varied), settings)


def components(data: Fingerprint) -> Decision:
    is_alike = kinds(data).alike > 0.5
    alike = "distant tissue is unlikely to be mistaken for a structure, so stray pieces need not be removed"
    varied = "other tissue may be mistaken for a structure, so stray pieces should be removed"
    return Decision("Connected components", alike if is_alike else varied, {"largest_components": not is_alike})


def plan(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> list[Decision]:
    """`shape` is that of the working grid, which depends on the `placing` setting."""
    rest = (decide(data) for decide in (augmentation, registration, position, volume_correction, components))
    return [placing(data), working_grid(data, shape, keeps_slices), schedule(data, shape, keeps_slices), *rest]
