"""Check the settings that users give, each alone and all together."""

import math
from collections.abc import Mapping
from typing import Any

from data_util.errors import InputError, suggestion
from styleseg.methods import METHODS, hooks_of
from styleseg.run.migrations import OLD_NAMES
from styleseg.run.settings import Settings

CHOICES = {
    "method": tuple(METHODS),
    "preset": ("fast", "paper"),
    "placing": ("affine", "body", "cascade", "localiser"),
    "precision": ("auto", "float32", "mixed_bfloat16", "mixed_float16"),
    "optimizer": ("muon", "adam"),
    "reg_network": ("pcnet", "voxelmorph"),
    "style": ("none", "ist", "wist"),
    "sampling": ("independent", "coupled"),
}
_AT_LEAST = {
    "iterations": 1, "reg_steps": 1, "seg_steps": 1, "pool": 1, "max_voxels": 4096, "reg_width": 1, "reg_levels": 2,
    "ncc_window": 2, "seg_block": 1, "bins": 1, "meta_steps": 1, "folds": 1, "localiser_steps": 1,
    "refine_voxels": 1000, "patch_slices": 1, "grid": 1, "seg_widths": 1, "seg_depths": 1,
}  # fmt: skip
_BELOW_ONE = ("weight_averaging", "dropout", "prior_dropout", "oedema")
DEFAULTS = Settings().by_name()
ACCEPTED = DEFAULTS | {name: old.least for name, old in OLD_NAMES.items()}


def _is_whole(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def checked(values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Settings from a user, with their names, types and ranges checked. `where` starts each message."""
    result = {}
    for name, value in values.items():
        if name not in ACCEPTED:
            raise InputError(f"{where}{name} is not a setting. {suggestion(name, DEFAULTS)}")
        default = ACCEPTED[name]
        least = default if name in OLD_NAMES else _AT_LEAST.get(name, 0)
        if name in CHOICES:
            if value not in CHOICES[name]:
                raise InputError(f"{where}{value} is not a known {name}. {suggestion(str(value), CHOICES[name])}")
            valid, expected = True, ""
        elif isinstance(default, bool):
            valid, expected = isinstance(value, bool), "true or false"
        elif isinstance(default, tuple):
            valid = isinstance(value, list | tuple) and all(_is_whole(item) and item >= least for item in value)
            expected = f"a list of whole numbers from {least} up"
        elif isinstance(default, int):
            valid, expected = _is_whole(value) and value >= least, f"a whole number from {least} up"
        else:
            valid = (_is_whole(value) or isinstance(value, float)) and 0 <= value < math.inf
            expected = "a number from 0 up"
        if not valid:
            raise InputError(f"{where}{name} is {value!r}. Give {expected}.")
        result[name] = type(default)(value)
    return result


def check_together(settings: Settings) -> None:
    multiple, networks, values = settings.side_multiple, settings.networks, settings.by_name()
    grid, levels = settings.space.grid, len(networks.seg_widths)
    rules = [
        (len(networks.seg_depths) == levels > 1, "seg_widths and seg_depths must list as many levels, two or more"),
        *((values[name] < 1, f"{name} must be below 1") for name in _BELOW_ONE),
        (bool(values["self_training_rounds"]), "self_training_rounds must list a number, as in [0, 1]"),
        *((values[name] <= 1, f"{name} must be at most 1") for name in ("labelled_share", "swelling")),
        (networks.reg_finest < networks.reg_levels, "reg_finest must be below reg_levels"),
        (networks.seg_block <= 2, "seg_block must be 1 or 2"),
        (not values["fcc_weight"] or networks.reg_network == "pcnet", 'fcc_weight needs reg_network = "pcnet"'),
        (settings.method != "brainstorm" or not values["warps_a_scan"], "brainstorm needs warps_a_scan = 0"),
        (settings.seed < 2**32, "seed must be below 4294967296"),
        (len(grid) in (0, 3), "grid must have three sides, as in [48, 64, 48]"),
        (
            all(side % multiple == 0 and side > multiple for side in grid),
            f"each side of grid must be a multiple of {multiple}, from {2 * multiple} up",
        ),
        (values["patch"] % multiple == 0, f"patch must be a multiple of {multiple}"),
        (not (networks.planar and networks.seg_block > 1), "planar needs seg_block = 1"),
        *hooks_of(settings.method).rules(settings),
    ]
    if broken := [f"{rule}." for holds, rule in rules if not holds]:
        raise InputError(*broken)
