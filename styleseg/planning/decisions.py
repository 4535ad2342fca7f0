"""The plan of the `fast` preset: a few decisions, each from the fingerprint and apart from the others."""

import math
from typing import Any

from styleseg.run.plan import Decision, Fingerprint

ALIKE = 0.85  # a correlation from which on affine alignment can be relied on
CROPPED, SMALL = 0.7, 0.3  # labelled shares: of an organ with little around it, and of one that may lie anywhere
LARGE_GRID = 4e6  # working voxels, from which on a grid gets all the steps
POOL_VOXELS, SMALLEST_POOL, LARGEST_POOL = 8e6, 24, 40  # voxels that are labelled in each round, and scans


def _alike(data: Fingerprint) -> bool:
    return data.correlation >= ALIKE


def _in_a_body(data: Fingerprint) -> bool:
    """Not in a crop, and not in a head, which is much the same in everyone."""
    return not _alike(data) and data.labelled_share < CROPPED


def _slides(data: Fingerprint) -> bool:
    """Organs that fill much of a body are aligned with it, and so slide against the atlas's."""
    return _in_a_body(data) and data.labelled_share >= SMALL


def _decided(topic: str, reason: str, **settings: Any) -> Decision:
    return Decision(topic, reason, settings)


def placing(data: Fingerprint) -> Decision:
    how = "body" if _slides(data) else "localiser" if _in_a_body(data) else "affine"
    measured = f"the scans correlate {data.correlation:.2f} with the atlas once aligned"
    return _decided("Placing", f"{measured}, and its labels span {data.labelled_share:.0%} of it", placing=how)


def working_grid(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> Decision:
    """A patch of few slices can afford a wider view."""
    size = f"the labels of this {data.modality} atlas take {' x '.join(map(str, shape))} voxels"
    slices = f", in whole slices {data.anisotropy:.1f} times as thick as their pixels" if keeps_slices else ""
    return _decided("Working grid", size + slices, keep_slices=keeps_slices, patch=64 if keeps_slices else 48)


def augmentation(data: Fingerprint) -> Decision:
    if _alike(data):
        reason, strengths = "the scans are much alike", (1.0, 1.0, 0.3)
    elif _in_a_body(data):
        reason, strengths = "one atlas must stand for many shapes, looks and surroundings", (2.0, 1.5, 0.7)
    else:
        reason, strengths = "one atlas must stand for many shapes and looks", (1.5, 1.5, 0.5)
    names = "augment", "intensity_augmentation", "contrast_augmentation"
    return Decision("Augmentation", reason, dict(zip(names, strengths, strict=True)))


def registration(data: Fingerprint) -> Decision:
    if _alike(data):
        return _decided("Registration", "alignment leaves little to do", refine_steps=20, warps_a_scan=1)
    if not _in_a_body(data):
        return _decided("Registration", "the shapes differ", refine_steps=30)
    reason, steps = "the surroundings match only roughly", 60 if _slides(data) else 100
    return _decided("Registration", reason, refine_steps=30, refine_voxels=150_000, reg_steps=steps)


def schedule(data: Fingerprint, shape: tuple[int, ...]) -> Decision:
    """A small working grid is covered in fewer steps, and more of its scans fit into each round."""
    voxels = math.prod(shape)
    chosen: dict[str, Any]
    if _alike(data):
        reason = "the U-Net soon outdoes the warps of like scans"
        chosen = {"iterations": 2, "self_training_rounds": (0, 1), "weight_averaging": 0.5, "seg_steps": 720}
    elif _slides(data):
        reason = "the warps of large organs improve with each iteration"
        chosen = {"iterations": 3, "self_training_rounds": (0, 1), "seg_steps": 1400}
    else:
        reason = "a small organ's pseudo-labels teach more than its warps, and are quickly renewed"
        chosen = {"iterations": 2, "self_training_rounds": (0, 4), "cgd_weight": 3.0}
        chosen["seg_steps"] = 1600 if _in_a_body(data) else 1440
    chosen["seg_steps"] = int(round(chosen["seg_steps"] * min(1.0, voxels / LARGE_GRID) ** 0.25, -1))
    chosen["pool"] = int(min(LARGEST_POOL, max(SMALLEST_POOL, POOL_VOXELS / voxels)))
    return Decision("Schedule", reason, chosen)


def position(data: Fingerprint) -> Decision:
    """How far the atlas's word on where a structure lies counts against the U-Net's."""
    if _slides(data):
        return _decided("Position", "it says little of a sliding organ", fusion_weight=0.3, prior_dropout=0.5)
    if _in_a_body(data):
        return _decided("Position", "it tells a localised organ from its surroundings", fusion_weight=0.7)
    return _decided("Position", "the U-Net is seldom far out here", fusion_weight=0.3 if _alike(data) else 0.2)


def volume_correction(data: Fingerprint) -> Decision:
    if _alike(data):
        reason, calibration, bias = "the atlas's volumes are typical", 1.0, 0.0
    elif _slides(data):
        reason, calibration, bias = "large organs vary in size, and come out too small if anything", 0.0, 1.5
    else:
        reason, calibration, bias = "the atlas's volumes are a rough guide", 0.5, 0.0 if _in_a_body(data) else 0.5
    return _decided("Volume correction", reason, calibration=calibration, background_bias=bias)


def components(data: Fingerprint) -> Decision:
    reason = "nothing far off resembles a structure" if _alike(data) else "other tissue may pass for a structure"
    return _decided("Connected components", reason, largest_components=not _alike(data))


def plan(data: Fingerprint, shape: tuple[int, ...], keeps_slices: bool) -> list[Decision]:
    """`shape` is that of the working grid, which follows from the placing."""
    rest = (decide(data) for decide in (augmentation, registration, position, volume_correction, components))
    return [placing(data), working_grid(data, shape, keeps_slices), schedule(data, shape), *rest]
