"""All that is known of runs in older formats. Every other module sees only today's format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from data_util.console import say, tracked
from data_util.errors import InputError

FORMAT = 4

# The settings of formats 1 and 2 that have another name now, or have been merged into another setting.
_RENAMED = {
    "generosity": "background_bias", "find_steps": "localiser_steps", "judge_lead": "localiser_margin",
    "search_turns": "search_rotations", "only_trusted": "select_scans", "drop_strays": "largest_components",
    "kept_share": "weight_averaging", "shade": "intensity_augmentation", "recolour": "contrast_augmentation",
    "lessons": "self_training_rounds", "cgd_from": "self_training_rounds", "labels_first": "self_training_rounds",
    "settled": "final_registration", "find": "placing", "in_a_body": "placing", "calibrate": "calibration",
    "calibrated_share": "calibration",
}  # fmt: skip
# These are no longer settings. A run's record notes any other value that it had for one.
_RETIRED = {"border_smoothing": 0.0, "stagger": False, "brisk_refinement": True}

# The value in effect for runs that were written before a setting existed.
_BEFORE_IT_EXISTED = {
    "settled": 0.0, "warps_a_scan": 0, "keep_slices": False, "hounsfield": False, "search_turns": False,
    "in_a_body": False, "find": False, "find_steps": 450, "judge_lead": 0.0, "published_networks": False,
    "refine_voxels": 700_000, "whole_confidence": False, "seg_flat": 2, "patch_slices": 6, "prior_dropout": 0.0,
    "recolour": 0.0, "varied_style": False, "cgd_from": 1, "lessons": 1, "labelled_share": 0.0, "labels_first": False,
    "only_trusted": False, "drop_strays": False, "generosity": 0.0, "calibrated_share": 1.0, "kept_share": 0.0,
    "own_detail": False, "mass_effect": 0.0, "oedema": 0.0, "paste_steps": 0, "calibrate_border": False,
    "border_smoothing": 0.0, "stagger": False, "brisk_refinement": False,
}  # fmt: skip
_ADDED_SINCE_FORMAT_3_BEGAN = {
    "swelling": 0.0, "shrinks_to": 0.2, "discrete_search": False, "fill_to_edges": False, "shifted_pass": False,
}  # fmt: skip


def _present_settings(old: Mapping[str, Any], continues: bool) -> dict[str, Any]:
    """A run `continues` if it started from another run."""
    without_real_scans = old["cgd_from"] - 1
    if continues and old["self_training"]:
        without_real_scans = 0 if old["labels_first"] else max(without_real_scans, 1)
    aligned = "body" if old["in_a_body"] else "affine"
    return {_RENAMED.get(name, name): value for name, value in old.items()} | {
        "self_training_rounds": [0] * without_real_scans + [old["lessons"]],
        "final_registration": not old["labels_first"] and (old["iterations"] == 1 or not old["settled"]),
        "placing": "localiser" if old["find"] else aligned,
        "calibration": old["calibrated_share"] if old["calibrate"] else 0.0,
    }


def _in_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    old, handling = _BEFORE_IT_EXISTED | saved["settings"], dict(saved["space"].get("handling", {}))
    handling["coarse_spacing"] = handling.pop("overview", None)
    return saved | {
        "settings": _present_settings(old, bool(saved.get("ancestry"))),
        "given": sorted({_RENAMED.get(name, name) for name in saved.get("given", ())} - _RETIRED.keys()),
        "retired": {name: old[name] for name, value in _RETIRED.items() if old[name] != value},
        "space": saved["space"] | {"handling": handling},
        "hashes": saved["fingerprints"],
        "fingerprint": None,
        "plan": [],
        "verdict": None,
        "corrections": {},
        "ancestry": saved.get("ancestry", []),
    }


def _in_format_4(saved: dict[str, Any]) -> dict[str, Any]:
    split = {
        "extra" if part == "patients" else part: [{"channels": [*filter(None, [one["flair"]])]} | one for one in cases]
        for part, cases in saved["split"].items()
    }
    table, space = saved["labels"], saved["space"]
    space = space | {f"atlas_{name}": value for name, value in space["atlas"].items()}
    table = table | {name: dict(table.get(name, ())) for name in ("drawn", "shades")}
    return saved | {
        "begun_in": saved.get("begun_in", saved["format"]),
        "settings": _ADDED_SINCE_FORMAT_3_BEGAN | saved["settings"],
        "split": split,
        "labels": table | {"merge": table["merge"] | {"ids": dict(table["merge"]["ids"])}},
        "space": space | {"preprocessing": space["handling"]},
    }


def upgraded(saved: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The content of any run.json in today's form. Only its "format" stays. Raises KeyError if it is damaged."""
    version = saved["format"]
    if version > FORMAT:
        raise InputError(f"{folder} is in format {version}, and this release reads up to {FORMAT}. Upgrade StyleSeg.")
    if version < 3:
        saved = _in_format_3(saved)
    return _in_format_4(saved) if version < 4 else saved


@dataclass(frozen=True)
class Older:
    """How a run of an earlier format must predict, to match its earlier labels at a Dice of 0.98 or more.

    It `staggers` the mirror image by half a block, and `refines_longer` on three grids. If it `trusts_placing`, its
    U-Net never ends the localiser's search early, and never checks a rotation that alignment found. If it
    `keeps_end_slices`, an uncertain outermost slice keeps its labels.
    """

    staggers: bool = False
    refines_longer: bool = False
    trusts_placing: bool = False
    keeps_end_slices: bool = False

    @classmethod
    def of(cls, begun_in: int, retired: Mapping[str, Any]) -> "Older":
        return cls("stagger" in retired, "brisk_refinement" in retired, begun_in < 3, begun_in < 4)


def has_older_checkpoints(begun_in: int) -> bool:
    """Whether an unfinished run needs `stages_as_begun` and `catch_up`."""
    return begun_in < 3


def stages_as_begun(run: Any, stages: Sequence[Any]) -> list[Any]:
    """Today's stages for an unfinished older run, so that its checkpoint finds its place and its variables."""
    settings = run.settings
    began_at_labelling = settings.pseudo_labels.self_training and settings.schedule.self_training_rounds[0]
    began_at_warping = run.record.ancestry and settings.method == "styleseg-v2" and not began_at_labelling
    return [stage for stage in stages if not (began_at_warping and stage.name == "registration 0")]


def catch_up(loop: Any) -> None:
    """An older run's warps and pseudo-labels are not in today's form. Its present weights make them again."""
    cluster, position = loop.cluster, loop.at
    if cluster.chief:
        say(
            f"{loop.run.folder} was begun by an earlier release. It goes on under the nearest present settings, "
            "with its models as they stand. Nothing is deleted."
        )
    for index, stage in enumerate(loop.stages[: position.stage + 1]):
        reached = getattr(stage, "scans", [])[: None if index < position.stage else position.step]
        missing = [scan for scan in reached[cluster.worker :: cluster.workers] if not stage.has(scan)]
        for scan in tracked(f"{stage.name}, again", missing, len(missing), shown=cluster.chief):
            stage.make(scan)
        cluster.mean()
