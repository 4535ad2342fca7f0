"""The table of methods. Each is a module here whose `stages(job)` gives its schedule."""

import importlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from data_util.errors import InputError

if TYPE_CHECKING:
    from styleseg.methods.hooks import Hooks


@dataclass(frozen=True)
class Method:
    """`both` holds the method's changes to both presets, and `paper` those to that one alone.

    A method that is not `one_shot` reads every training label map. `hooks` is the module whose
    `HOOKS` say how it finds, aligns and segments scans. `title` names it in a paper.
    """

    module: str
    title: str
    both: dict[str, Any] = field(default_factory=dict)
    paper: dict[str, Any] = field(default_factory=dict)
    one_shot: bool = True
    hooks: str = "hooks"


_ONE_PASS = {"weak_weight": 0.0, "cgd_weight": 0.0}  # Nothing flows back from the segmenter.
_ALL_LABELS = _ONE_PASS | {"calibration": 0.0}  # One atlas says less about volumes than all the labels do.
# A lesion comes in any number of components.
_ALIGNED_BRAINS = {"placing": "affine", "keep_slices": False, "largest_components": False}
_BRAINSTORM_PAPER = {
    "reg_network": "voxelmorph", "planar": True, "seg_widths": (32, 32, 64, 64, 128), "norm": False, "dropout": 0.0,
    "seg_rate": 1e-4,
}  # fmt: skip
_LESION_FAST = {"seg_steps": 900, "contrast_augmentation": 0.0, "own_detail": False, "shifted_pass": False}
_LESION_PAPER = {
    "grid": (), "patch": 128, "meta_patch": 128, "seg_widths": (16, 32, 64, 128, 256), "dropout": 0.0, "batch_size": 2,
    "seg_steps": 15_000, "meta_steps": 7_500, "meta_rate": 1e-3, "folds": 5, "fills": 6, "intensity_augmentation": 1.0,
    "lesion_ml": 0.0, "cross_entropy": 0.0, "mass_effect": 0.0, "oedema": 0.0, "paste_steps": 0,
    "calibrate_border": False,
}  # fmt: skip

METHODS = {
    "styleseg-v2": Method("styleseg_v2", "StyleSeg V2 (Wang et al. 2024)"),
    "styleseg": Method(
        "styleseg_v1",
        "StyleSeg (Lv et al. 2023)",
        {"style": "ist", "cgd_weight": 0.0, "fcc_weight": 1.0},
        paper={"ncc_window": 8},
    ),
    "brainstorm": Method(
        "brainstorm", "Brainstorm (Zhao et al. 2019)", _ONE_PASS | {"warps_a_scan": 0}, paper=_BRAINSTORM_PAPER
    ),
    "rand-aug": Method("rand_aug", "the rand-aug baseline of Zhao et al. (2019)", _ONE_PASS),
    "sas": Method("sas", "single-atlas segmentation (SAS; Zhao et al. 2019)", _ONE_PASS),
    "sas-aug": Method("sas_aug", "the SAS-aug baseline of Zhao et al. (2019)", _ONE_PASS),
    "supervised": Method("supervised", "a supervised U-Net", _ALL_LABELS, one_shot=False),
    "anatomy-lesion": Method(
        "lesions.schedule",
        "the anatomy and lesion model of Himmetoglu, Ciernik and Konukoglu",
        _ALL_LABELS | _ALIGNED_BRAINS | _LESION_FAST,
        _LESION_PAPER,
        one_shot=False,
        hooks="lesions.hooks",
    ),
}


def hooks_of(method: str) -> "Hooks":
    if method not in METHODS:  # Only a run's record can name one that was not checked.
        raise InputError(f"the run was trained with the method {method!r}, which this release lacks. Upgrade StyleSeg.")
    return importlib.import_module(f"{__name__}.{METHODS[method].hooks}").HOOKS
