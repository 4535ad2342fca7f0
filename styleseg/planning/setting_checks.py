"""Check the settings that users give, each alone and all together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from data_util.errors import InputError, suggestion
from styleseg.methods import METHODS, hooks_of
from styleseg.run.setting_rules import Rules
from styleseg.run.settings import RULES, Settings


def rules_of(name: str) -> Rules:
    return replace(RULES[name], choices=tuple(METHODS)) if name == "method" else RULES[name]


def checked(values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Settings from a user, with their names, types and ranges checked. `where` starts each message."""
    for name, value in values.items():
        if name not in RULES:
            raise InputError(f"{where}{name} is not a setting. {suggestion(name, RULES)}")
        rules = rules_of(name)
        if rules.choices and not rules.allows(value):
            raise InputError(f"{where}{value!r} is not a known {name}. {suggestion(str(value), rules.choices)}")
        if not rules.allows(value):
            raise InputError(f"{where}{name} is {value!r}. Give {rules.expected}.")
    return {name: type(RULES[name].default)(value) for name, value in values.items()}


def check_together(settings: Settings) -> None:
    multiple, networks, values = settings.side_multiple, settings.networks, settings.by_name()
    grid, levels = settings.space.grid, len(networks.seg_widths)
    rules = [
        (len(networks.seg_depths) == levels > 1, "seg_widths and seg_depths must have the same length, at least 2"),
        (bool(values["self_training_rounds"]), "self_training_rounds must list a number, as in [0, 1]"),
        (networks.reg_finest < networks.reg_levels, "reg_finest must be below reg_levels"),
        (not values["fcc_weight"] or networks.reg_network == "pcnet", 'fcc_weight needs reg_network = "pcnet"'),
        (settings.method != "brainstorm" or not values["warps_a_scan"], "brainstorm needs warps_a_scan = 0"),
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
