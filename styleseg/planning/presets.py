"""The two presets, and the order in which they, the method and the user set each setting."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from data_util.geometry.space import Space
from styleseg.methods import METHODS
from styleseg.planning.setting_checks import check_together
from styleseg.planning.survey import Survey
from styleseg.run.settings import Settings

LARGE_VOLUME = 4e6  # working voxels, from which on a volume gets all the steps
POOL_VOXELS, LARGEST_POOL = 8e6, 40
SLICED_PATCH = 64  # A patch of few slices can afford a wider view.

# Where scans are much alike, the U-Net soon outdoes the warps, and a third iteration would only feed back its errors.
ALIKE: dict[str, Any] = {
    "iterations": 2, "seg_steps": 720, "refine_steps": 20, "warps_a_scan": 1, "fusion_weight": 0.3, "recolour": 0.3,
    "kept_share": 0.5, "border_smoothing": 0.08,
}  # fmt: skip
# Where they differ, one atlas must stand for more shapes and looks, and its volumes say less of the others'.
VARIED: dict[str, Any] = {"augment": 1.5, "shade": 1.5, "recolour": 0.5, "calibrated_share": 0.5, "drop_strays": True}
# For one small organ, the U-Net's own labels soon teach more than the warps, and take only seconds to renew.
SELF_TAUGHT: dict[str, Any] = {"iterations": 2, "lessons": 4, "cgd_weight": 3.0}
# With no other organs to tell it from, an organ is learned sooner.
BY_ITSELF: dict[str, Any] = SELF_TAUGHT | {"seg_steps": 1440, "fusion_weight": 0.2, "generosity": 0.5}
IN_A_BODY: dict[str, Any] = VARIED | {"in_a_body": True, "augment": 2.0, "recolour": 0.7, "refine_voxels": 150_000}
FOUND: dict[str, Any] = SELF_TAUGHT | {"find": True, "seg_steps": 1600}
# They slide in their body, so the prior and the warps deserve less trust. They come out too small, if anything.
LARGE_ORGANS: dict[str, Any] = {
    "prior_dropout": 0.5, "fusion_weight": 0.3, "generosity": 1.5, "calibrate": False, "reg_steps": 60,
    "seg_steps": 1400,
}  # fmt: skip

PAPER: dict[str, Any] = {
    "reg_steps": 40_000, "seg_steps": 20_000, "pool": 500, "grid": (128, 128, 128), "bias_correction": True,
    "symmetry": False, "norm": True, "optimizer": "adam", "decay": False,
    "reg_width": 16, "reg_levels": 4, "reg_finest": 0, "reg_voxels": 0, "reg_rate": 1e-4, "ncc_window": 9,
    "smooth_weight": 1.0, "fold_weight": 0.0, "refine_steps": 0, "spatial_transformer": True,
    "seg_widths": (8, 16, 32, 64, 128), "seg_depths": (2, 2, 2, 2, 2), "seg_block": 1, "patch": 0, "dropout": 0.1,
    "cgd_weight": 0.5, "prior": False, "seg_rate": 1e-3, "cross_entropy": 0.0, "shade": 0.0, "self_training": False,
    "fusion_weight": 0.0, "snap": False, "calibrate": False, "cgd_from": 1,
    "published_networks": True, "warps_a_scan": 0,
    "keep_slices": False, "whole_confidence": False, "only_trusted": False, "own_detail": False,
    "brisk_refinement": False, "varied_style": False, "stagger": False,
}  # fmt: skip


def resolve(given: Mapping[str, Any], survey: Survey | None = None, space: Space | None = None) -> Settings:
    """The preset, then what the cohort and the working space call for, then the method's changes, then the user's."""
    method = METHODS[given.get("method", Settings.method)]
    settings = Settings()
    if given.get("preset") == "paper":
        settings = replace(settings, **{**PAPER, **method.both, **method.paper})
    else:
        settings = replace(settings, **_for_cohort(survey)) if survey else settings
        settings = replace(_for_space(settings, space) if space else settings, **method.both)
    if "iterations" in given or given.get("preset") == "paper":  # Then exactly so many are run.
        settings = replace(settings, settled=0.0)
    settings = replace(settings, **given)
    check_together(settings)
    return settings


def _for_cohort(survey: Survey) -> dict[str, Any]:
    if survey.in_a_body:
        return IN_A_BODY | (FOUND if survey.needs_finder else LARGE_ORGANS)
    return VARIED | BY_ITSELF if survey.varied else ALIKE


def _for_space(settings: Settings, space: Space) -> Settings:
    """A small volume is covered in fewer steps, and more of its scans fit into each round of labelling."""
    voxels = math.prod(space.shape)
    share = min(1.0, (voxels / LARGE_VOLUME) ** 0.25)
    return replace(
        settings,
        patch=settings.patch if space.slice_axis is None else SLICED_PATCH,
        seg_steps=int(round(settings.seg_steps * share, -1)),
        pool=int(min(LARGEST_POOL, max(settings.pool, POOL_VOXELS / voxels))),
    )
