"""Every setting, the two presets, and the checks on values that users give. docs/settings.md explains each."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from data_util.errors import InputError, suggestion
from styleseg.methods import METHODS


@dataclass(frozen=True)
class Settings:
    """The defaults are the `fast` preset for a large volume."""

    method: str = "styleseg-v2"
    preset: str = "fast"
    seed: int = 0
    # Schedule
    iterations: int = 3
    reg_steps: int = 150
    seg_steps: int = 900
    minutes: float = 0.0
    batch_size: int = 0
    pool: int = 24
    checkpoint_seconds: float = 60.0
    precision: str = "auto"
    # Working space
    grid: tuple[int, ...] = ()
    max_voxels: int = 6_000_000
    bias_correction: bool = False
    symmetry: bool = True
    # Both networks
    norm: bool = False
    optimizer: str = "muon"
    decay: bool = True
    augment: float = 1.0
    # Registration
    reg_network: str = "pcnet"
    reg_width: int = 8
    reg_levels: int = 3
    reg_finest: int = 1
    reg_voxels: int = 100_000
    reg_rate: float = 0.01
    ncc_window: int = 3
    smooth_weight: float = 0.6
    weak_weight: float = 1.0
    fold_weight: float = 10.0
    refine_steps: int = 30
    spatial_transformer: bool = False
    # Segmentation
    seg_widths: tuple[int, ...] = (32, 64, 96)
    seg_depths: tuple[int, ...] = (1, 2, 2)
    seg_block: int = 2
    planar: bool = False
    patch: int = 48
    dropout: float = 0.0
    prior: bool = True
    seg_rate: float = 0.03
    cross_entropy: float = 1.0
    shade: float = 1.0
    style: str = "wist"
    bins: int = 10
    cgd_weight: float = 1.0
    cgd_from: int = 2
    self_training: bool = True
    fusion_weight: float = 0.7
    snap: bool = True
    calibrate: bool = True
    # StyleSeg
    fcc_weight: float = 0.0
    # Brainstorm
    sampling: str = "independent"
    rand_aug: bool = True
    # Anatomy and lesions
    meta_steps: int = 40
    meta_rate: float = 1e-4
    meta_patch: int = 48
    adapt_steps: int = 10
    folds: int = 1
    fills: int = 0
    lesion_ml: float = 0.5
    lesion_share: float = 0.15

    def to_json(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Settings":
        return cls(**{name: tuple(value) if isinstance(value, list) else value for name, value in saved.items()})  # type: ignore[arg-type]


PAPER: dict[str, Any] = {
    "reg_steps": 40_000, "seg_steps": 20_000, "pool": 500, "grid": (128, 128, 128), "bias_correction": True,
    "symmetry": False, "norm": True, "optimizer": "adam", "decay": False,
    "reg_width": 16, "reg_levels": 4, "reg_finest": 0, "reg_voxels": 0, "reg_rate": 1e-4, "ncc_window": 9,
    "smooth_weight": 1.0, "fold_weight": 0.0, "refine_steps": 0, "spatial_transformer": True,
    "seg_widths": (8, 16, 32, 64, 128), "seg_depths": (2, 2, 2, 2, 2), "seg_block": 1, "patch": 0, "dropout": 0.1,
    "cgd_weight": 0.5, "prior": False, "seg_rate": 1e-3, "cross_entropy": 0.0, "shade": 0.0, "self_training": False,
    "fusion_weight": 0.0, "snap": False, "calibrate": False, "cgd_from": 1,
}  # fmt: skip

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


def resolve(given: Mapping[str, Any], voxels: int | None = None) -> Settings:
    """The preset, then its sizing to a working space of `voxels`, then the method's changes, then the user's."""
    method = METHODS[given.get("method", Settings.method)]
    settings = Settings()
    if given.get("preset") == "paper":
        settings = replace(settings, **{**PAPER, **method.both, **method.paper})
    else:
        settings = replace(settings, **{**(_sized(voxels) if voxels else {}), **method.both})
    settings = replace(settings, **given)
    _check_together(settings)
    return settings


def _sized(voxels: int) -> dict[str, Any]:
    """A small volume is covered in fewer steps, and more of its scans fit into each round of labelling."""
    share = min(1.0, (voxels / 4e6) ** 0.25)
    return {
        "seg_steps": int(round(Settings.seg_steps * share, -1)),
        "pool": int(min(64, max(Settings.pool, 6e6 / voxels))),
    }


def side_multiple(settings: Settings) -> int:
    """What the working grid's sides must be multiples of, for the networks to halve them."""
    segmenter = settings.seg_block * 2 ** (len(settings.seg_widths) - 1)
    return max(segmenter, 1 if settings.reg_voxels else 2**settings.reg_levels)


def _check_together(settings: Settings) -> None:
    multiple = side_multiple(settings)
    rules = [
        (
            len(settings.seg_widths) == len(settings.seg_depths) > 1,
            "seg_widths and seg_depths must list the same number of levels, two or more",
        ),
        (settings.reg_finest < settings.reg_levels, "reg_finest must be below reg_levels"),
        (settings.seg_block <= 2, "seg_block must be 1 or 2"),
        (not settings.fcc_weight or settings.reg_network == "pcnet", 'fcc_weight needs reg_network = "pcnet"'),
        (settings.dropout < 1, "dropout must be below 1"),
        (settings.seed < 2**32, "seed must be below 4294967296"),
        (len(settings.grid) in (0, 3), "grid must have three sides, as in [48, 64, 48]"),
        (
            all(side % multiple == 0 and side > multiple for side in settings.grid),
            f"each side of grid must be a multiple of {multiple}, from {2 * multiple} up",
        ),
        (settings.patch % multiple == 0, f"patch must be a multiple of {multiple}"),
        (
            not METHODS[settings.method].lesions or settings.meta_patch % multiple == 0,
            f"meta_patch must be a multiple of {multiple}",
        ),
        (settings.fills <= 6, "fills must be 6 at most"),
        (not (settings.planar and settings.seg_block > 1), "planar needs seg_block = 1"),
    ]
    if broken := [f"{rule}." for holds, rule in rules if not holds]:
        raise InputError(*broken)
