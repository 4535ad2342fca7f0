"""The two presets, and the order in which they, the plan, the method and the user set each setting."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from styleseg.methods import METHODS
from styleseg.planning.setting_checks import check_together
from styleseg.run.migrations import with_given
from styleseg.run.plan import Decision
from styleseg.run.settings import Settings

PAPER: dict[str, Any] = {
    "reg_steps": 40_000, "seg_steps": 20_000, "pool": 500, "grid": (128, 128, 128), "bias_correction": True,
    "symmetry": False, "norm": True, "optimizer": "adam", "decay": False,
    "reg_width": 16, "reg_levels": 4, "reg_finest": 0, "reg_voxels": 0, "reg_rate": 1e-4, "ncc_window": 9,
    "smooth_weight": 1.0, "fold_weight": 0.0, "refine_steps": 0, "spatial_transformer": True,
    "seg_widths": (8, 16, 32, 64, 128), "seg_depths": (2, 2, 2, 2, 2), "seg_block": 1, "patch": 0, "dropout": 0.1,
    "cgd_weight": 0.5, "prior": False, "seg_rate": 1e-3, "cross_entropy": 0.0, "intensity_augmentation": 0.0,
    "self_training": False, "self_training_rounds": (1,), "final_registration": True, "fusion_weight": 0.0,
    "snap": False, "calibration": 0.0, "published_networks": True, "warps_a_scan": 0, "keep_slices": False,
    "whole_confidence": False, "select_scans": False, "own_detail": False, "varied_style": False,
}  # fmt: skip


def resolve(given: Mapping[str, Any], plan: Sequence[Decision] = ()) -> Settings:
    """The `paper` preset or else the plan, then the method's changes, then the user's."""
    method = METHODS[given.get("method", Settings.method)]
    if given.get("preset") == "paper":
        values = PAPER | method.both | method.paper
    else:
        values = {name: value for decision in plan for name, value in decision.settings.items()} | method.both
        values["final_registration"] = "iterations" in given  # Iterations that are asked for are run whole.
    settings = with_given(Settings().changed(**values), given)
    check_together(settings)
    return settings


def as_applied(plan: Sequence[Decision], settings: Settings) -> tuple[Decision, ...]:
    """Each decision, with what has overruled it."""
    final = settings.by_name()
    return tuple(
        replace(one, overruled={name: final[name] for name, value in one.settings.items() if final[name] != value})
        for one in plan
    )
