"""Check the settings that users give, each alone and all together."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from data_util.errors import InputError, suggestion
from styleseg.methods import METHODS, hooks_of
from styleseg.run.settings import Settings, side_multiple

CHOICES = {
    "method": tuple(METHODS),
    "preset": ("fast", "paper"),
    "precision": ("auto", "float32", "mixed_bfloat16", "mixed_float16"),
    "optimizer": ("muon", "adam"),
    "reg_network": ("pcnet", "voxelmorph"),
    "style": ("none", "ist", "wist"),
    "sampling": ("independent", "coupled"),
}
_AT_LEAST = {
    "iterations": 1, "reg_steps": 1, "seg_steps": 1, "pool": 1, "max_voxels": 4096, "reg_width": 1, "reg_levels": 2,
    "ncc_window": 2, "seg_block": 1, "bins": 1, "meta_steps": 1, "folds": 1, "cgd_from": 1,
    "find_steps": 1, "refine_voxels": 1000, "patch_slices": 1, "lessons": 1,
}  # fmt: skip
DEFAULTS = {field.name: field.default for field in fields(Settings)}


def _is_whole(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def checked(values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Settings from a user, with their names, types and ranges checked. `where` starts each message."""
    result = {}
    for name, value in values.items():
        if name not in DEFAULTS:
            raise InputError(f"{where}{name} is not a setting. {suggestion(name, DEFAULTS)}")
        default: Any = DEFAULTS[name]
        least = _AT_LEAST.get(name, 0)
        if name in CHOICES:
            if value not in CHOICES[name]:
                raise InputError(f"{where}{value} is not a known {name}. {suggestion(str(value), CHOICES[name])}")
            valid, expected = True, ""
        elif isinstance(default, bool):
            valid, expected = isinstance(value, bool), "true or false"
        elif isinstance(default, tuple):
            valid = isinstance(value, list | tuple) and all(_is_whole(item) and item > 0 for item in value)
            expected = "a list of whole numbers above 0"
        elif isinstance(default, int):
            valid, expected = _is_whole(value) and value >= least, f"a whole number from {least} up"
        else:
            valid, expected = (
                (_is_whole(value) or isinstance(value, float)) and 0 <= value < math.inf,
                "a number from 0 up",
            )
        if not valid:
            raise InputError(f"{where}{name} is {value!r}. Give {expected}.")
        result[name] = type(default)(value)
    return result


def check_together(settings: Settings) -> None:
    multiple = side_multiple(settings)
    rules = [
        (
            len(settings.seg_widths) == len(settings.seg_depths) > 1,
            "seg_widths and seg_depths must list the same number of levels, two or more",
        ),
        (settings.labelled_share <= 1, "labelled_share must be at most 1"),
        (settings.kept_share < 1, "kept_share must be below 1"),
        (settings.border_smoothing <= 0.25, "border_smoothing must be at most 0.25"),
        (settings.reg_finest < settings.reg_levels, "reg_finest must be below reg_levels"),
        (settings.seg_block <= 2, "seg_block must be 1 or 2"),
        (not settings.fcc_weight or settings.reg_network == "pcnet", 'fcc_weight needs reg_network = "pcnet"'),
        (settings.method != "brainstorm" or not settings.warps_a_scan, "brainstorm needs warps_a_scan = 0"),
        (settings.dropout < 1, "dropout must be below 1"),
        (settings.prior_dropout < 1, "prior_dropout must be below 1"),
        (settings.oedema < 1, "oedema must be below 1"),
        (settings.seed < 2**32, "seed must be below 4294967296"),
        (len(settings.grid) in (0, 3), "grid must have three sides, as in [48, 64, 48]"),
        (
            all(side % multiple == 0 and side > multiple for side in settings.grid),
            f"each side of grid must be a multiple of {multiple}, from {2 * multiple} up",
        ),
        (settings.patch % multiple == 0, f"patch must be a multiple of {multiple}"),
        (not (settings.planar and settings.seg_block > 1), "planar needs seg_block = 1"),
        *hooks_of(settings.method).rules(settings),
    ]
    if broken := [f"{rule}." for holds, rule in rules if not holds]:
        raise InputError(*broken)
