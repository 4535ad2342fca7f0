"""The plan of the `fast` preset: a few decisions, each from the fingerprint and apart from the others.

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
RESOLVED = 0.001  # of the field of view: a smaller structure has under 50 voxels for a coarse network, which loses it

LARGE_GRID = 4e6  # working voxels, from which on a grid gets all the steps
MOST_STEPS_IN_3D = 2200  # over all iterations. Without thick slices, a patch takes twice as long
POOL_VOXELS, SMALLEST_POOL, LARGEST_POOL = 8e6, 24, 40  # voxels that are labelled in each round, and scans


class ByKind(NamedTuple):
    """For scans that are `alike` as heads are, for varied `crop`s, and for `large` and `small` organs in a body."""

    alike: Any
    crop: Any
    large: Any
    small: Any


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return float(np.interp(value, ends, (0, 1)))


def kinds(data: Fingerprint) -> ByKind:
    """How far a cohort is of each kind. They sum to 1."""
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
    """What is made of several contrasts, and of time series. The data and the options settle it, and no setting."""
    made = []
    if contrasts:
        placed = "registered to it" if registers else "placed by their headers"
        made.append(
            Decision(
                "Contrasts",
                f"{', '.join(contrasts)} are used. The labels lie on the first, and the others are {placed}",
                {},
            )
        )
    if frames := [case.image for case in scans if case.frame is not None]:
        made.append(
            Decision("Time series", f"training learns from {len(frames)} frames of {len(set(frames))} series", {})
        )
    return made


def placing(data: Fingerprint) -> Decision:
    """Organs that fill much of a body are aligned with it. A small one may lie anywhere, so a localiser is tried.

    If it is found by its position and not by its look, a coarse network corrects the alignment.
    """
    how = _mainly(data, alike="affine", crop="affine", large="body", small="localiser")
    reason = (
        f"the scans correlate {data.correlation:.2f} with the atlas once aligned, "
        f"and its labels span {data.labelled_mm:.0f} of its {data.tissue_mm:.0f} mm"
    )
    if _cannot_be_localised(data):
        how = "cascade" if data.smallest_share >= RESOLVED else "body"
        reason = f"a localiser's placings scored {data.localiser_gain:.2f} against alignment's"
    return Decision("Placing", reason, {"placing": how})


def working_grid(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A patch of few slices can afford a wider view."""
    size = f"the labels of this {data.modality} atlas take {' x '.join(map(str, shape))} voxels"
    slices = f", in whole slices {data.anisotropy:.1f} times as thick as their pixels" if keeps_slices else ""
    return Decision("Working grid", size + slices, {"keep_slices": keeps_slices, "patch": 64 if keeps_slices else 48})


def schedule(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A small working grid is covered in fewer steps, and more of its scans fit into each round."""
    voxels, iterations = math.prod(shape), round(_blend(data, alike=2, crop=2, large=3, small=2))
    steps = _blend(data, alike=720, crop=1440, large=1400, small=1600) * min(1.0, voxels / LARGE_GRID) ** 0.25
    renewed = "a small organ's pseudo-labels teach more than its warps, and are quickly renewed"
    outdone, improving = "the U-Net soon outdoes the warps of like scans", "the warps of large organs go on improving"
    settings = {
        "iterations": iterations,
        "self_training_rounds": (0, round(_blend(data, alike=1, crop=4, large=1, small=4))),
        "seg_steps": int(round(steps if keeps_slices else min(steps, MOST_STEPS_IN_3D / iterations), -1)),
        "cgd_weight": _blend(data, alike=1, crop=3, large=1, small=3),
        "weight_averaging": _blend(data, alike=0.5, crop=0, large=0, small=0),
        "pool": int(np.clip(POOL_VOXELS / voxels, SMALLEST_POOL, LARGEST_POOL)),
    }
    return Decision("Schedule", _mainly(data, alike=outdone, crop=renewed, large=improving, small=renewed), settings)


def augmentation(data: Fingerprint) -> Decision:
    settings = {
        "augment": _blend(data, alike=1, crop=1.5, large=2, small=2),
        # Bends and zooms do as much for structures that stand alone, but not for the parts of one organ.
        "swelling": _blend(data, alike=0, crop=0, large=0, small=0.5) if data.structures > 1 else 0.0,
        "intensity_augmentation": _blend(data, alike=1, crop=1.5, large=1.5, small=1.5),
        "contrast_augmentation": _blend(data, alike=0.3, crop=0.5, large=0.7, small=0.7),
    }
    reason = "the scans are much alike" if kinds(data).alike > 0.5 else "one atlas must stand for many shapes and looks"
    return Decision("Augmentation", reason, settings)


def registration(data: Fingerprint) -> Decision:
    settings = {
        "reg_steps": round(_blend(data, alike=100, crop=100, large=60, small=100)),
        "discrete_search": _mainly(data, alike=False, crop=False, large=True, small=False),
        "refine_steps": round(_blend(data, alike=20, crop=30, large=30, small=30)),
        "refine_voxels": round(_blend(data, alike=700_000, crop=700_000, large=150_000, small=150_000)),
        "warps_a_scan": round(_blend(data, alike=1, crop=2, large=2, small=2)),
    }
    rough = "the surroundings match only roughly"
    reason = _mainly(data, alike="alignment leaves little to do", crop="the shapes differ", large=rough, small=rough)
    return Decision("Registration", reason, settings)


def position(data: Fingerprint) -> Decision:
    """How far the atlas's word on where a structure lies counts against the U-Net's."""
    settings = {
        "fusion_weight": _blend(data, alike=0.3, crop=0.2, large=0.3, small=0.7),
        "prior_dropout": _blend(data, alike=0, crop=0, large=0.5, small=0),
    }
    near, telling = "the U-Net is seldom far out here", "it tells a localised organ from its surroundings"
    return Decision(
        "Position", _mainly(data, alike=near, crop=near, large="aligned organs slide", small=telling), settings
    )


def volume_correction(data: Fingerprint) -> Decision:
    settings = {
        "calibration": _blend(data, alike=1, crop=0.5, large=0, small=0.5),
        "background_bias": _blend(data, alike=0, crop=0.5, large=0.5, small=0),
    }
    rough, too_small = "the atlas's volumes are a rough guide", "organs that slide come out too small if anything"
    reason = _mainly(data, alike="the atlas's volumes are typical", crop=rough, large=too_small, small=rough)
    return Decision("Volume correction", reason, settings)


def components(data: Fingerprint) -> Decision:
    is_alike = kinds(data).alike > 0.5
    reason = "nothing far off resembles a structure" if is_alike else "other tissue may pass for a structure"
    return Decision("Connected components", reason, {"largest_components": not is_alike})


def plan(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> list[Decision]:
    """`shape` is that of the working grid, which follows from the placing."""
    rest = (decide(data) for decide in (augmentation, registration, position, volume_correction, components))
    return [placing(data), working_grid(data, shape, keeps_slices), schedule(data, shape, keeps_slices), *rest]
