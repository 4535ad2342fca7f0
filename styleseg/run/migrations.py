"""All that is known of older runs and older names. Everything else sees only today's."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from data_util.console import say, tracked
from data_util.errors import InputError
from styleseg.run.settings import Settings

FORMAT = 3

Values = Mapping[str, Any]


@dataclass(frozen=True)
class OldName:
    """`now` is the setting that has taken its place. `least` is its least value, and shows its type."""

    now: str
    least: Any


RETIRED = "retired"  # No plan sets these any more. They change only prediction, in inference/legacy.py.
OLD_NAMES = {
    "lessons": OldName("self_training_rounds", 1),
    "cgd_from": OldName("self_training_rounds", 1),
    "labels_first": OldName("self_training_rounds", False),
    "settled": OldName("final_registration", 0.0),
    "find": OldName("placing", False),
    "in_a_body": OldName("placing", False),
    "calibrate": OldName("calibration", False),
    "calibrated_share": OldName("calibration", 0.0),
    "generosity": OldName("background_bias", 0.0),
    "find_steps": OldName("localiser_steps", 1),
    "judge_lead": OldName("localiser_margin", 0.0),
    "search_turns": OldName("search_rotations", False),
    "only_trusted": OldName("select_scans", False),
    "drop_strays": OldName("largest_components", False),
    "kept_share": OldName("weight_averaging", 0.0),
    "shade": OldName("intensity_augmentation", 0.0),
    "recolour": OldName("contrast_augmentation", 0.0),
    "border_smoothing": OldName(RETIRED, 0.0),
    "stagger": OldName(RETIRED, False),
    "brisk_refinement": OldName(RETIRED, False),
}
_WITHOUT_EFFECT = {"border_smoothing": 0.0, "stagger": False, "brisk_refinement": True}
MOST_SMOOTHING = 0.25

# The value in effect for runs that were written before a setting existed.
_BEFORE_IT_EXISTED = {
    "settled": 0.0, "warps_a_scan": 0, "keep_slices": False, "hounsfield": False, "search_turns": False,
    "in_a_body": False, "find": False, "find_steps": 450, "judge_lead": 0.0, "published_networks": False,
    "refine_voxels": 700_000, "brisk_refinement": False, "whole_confidence": False, "seg_flat": 2, "patch_slices": 6,
    "prior_dropout": 0.0, "recolour": 0.0, "varied_style": False, "cgd_from": 1, "lessons": 1, "labelled_share": 0.0,
    "labels_first": False, "only_trusted": False, "drop_strays": False, "generosity": 0.0, "calibrated_share": 1.0,
    "kept_share": 0.0, "stagger": False, "own_detail": False, "border_smoothing": 0.0, "mass_effect": 0.0,
    "oedema": 0.0, "paste_steps": 0, "calibrate_border": False,
}  # fmt: skip
_ADDED_IN_THIS_FORMAT = {"swelling": 0.0, "discrete_search": False}


def _rounds(old: Values, base: Settings, continues: bool) -> tuple[int, ...]:
    rounds = base.schedule.self_training_rounds
    without_real_scans = old.get("cgd_from", rounds.count(0) + 1) - 1
    if continues and base.pseudo_labels.self_training and "labels_first" in old:
        without_real_scans = 0 if old["labels_first"] else max(without_real_scans, 1)
    return (*[0] * without_real_scans, old.get("lessons", max(rounds[-1], 1)))


def _placing(old: Values, base: Settings, continues: bool) -> str:
    if old.get("find", base.has_localiser):
        return "localiser"
    return "body" if old.get("in_a_body", base.space.placing != "affine") else "affine"


def _calibration(old: Values, base: Settings, continues: bool) -> float:
    share = base.volumes.calibration
    return old.get("calibrated_share", share or 1.0) if old.get("calibrate", share > 0) else 0.0


def _retired(old: Values, base: Settings, continues: bool) -> dict[str, Any]:
    values = base.retired | {name: old[name] for name in _WITHOUT_EFFECT if name in old}
    if values.get("border_smoothing", 0) > MOST_SMOOTHING:
        raise InputError(f"border_smoothing must be at most {MOST_SMOOTHING}.")
    return {name: value for name, value in values.items() if value != _WITHOUT_EFFECT[name]}


_MERGED: dict[str, Callable[[Values, Settings, bool], Any]] = {
    "self_training_rounds": _rounds,
    "final_registration": lambda old, base, continues: not old["settled"],
    "placing": _placing,
    "calibration": _calibration,
    RETIRED: _retired,
}


def present_names(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({OLD_NAMES[name].now if name in OLD_NAMES else name for name in names} - {RETIRED}))


def with_given(base: Settings, given: Values, continues: bool = False) -> Settings:
    """`base`, changed by settings under names of any release. A run `continues` if it starts from another."""
    present = {name: value for name, value in given.items() if name not in OLD_NAMES}
    base, translated = base.changed(**present), {}
    for name in given.keys() & OLD_NAMES.keys():
        now = OLD_NAMES[name].now
        translated[now] = _MERGED[now](given, base, continues) if now in _MERGED else given[name]
    return base.changed(**translated | present)


def upgraded(saved: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The content of any run.json in today's form. Only its "format" stays. Raises KeyError if it is damaged."""
    version = saved["format"]
    if version > FORMAT:
        raise InputError(f"{folder} is in format {version}, and this release reads up to {FORMAT}. Upgrade StyleSeg.")
    if version == FORMAT:
        return saved | {"settings": _ADDED_IN_THIS_FORMAT | saved["settings"]}
    old = _BEFORE_IT_EXISTED | _ADDED_IN_THIS_FORMAT | saved["settings"]
    if missing := Settings().by_name().keys() - set(present_names(old)):
        raise KeyError(missing)
    settings = with_given(Settings(), old, bool(saved.get("ancestry")))
    if old["labels_first"]:
        settings = settings.changed(final_registration=False)
    elif old["iterations"] == 1:
        settings = settings.changed(final_registration=True)
    handling = dict(saved["space"].get("handling", {}))
    handling["coarse_spacing"] = handling.pop("overview", None)
    return saved | {
        "settings": settings.by_name(),
        RETIRED: settings.retired,
        "given": present_names(saved.get("given", ())),
        "ancestry": saved.get("ancestry", []),
        "space": saved["space"] | {"handling": handling},
        "hashes": saved["fingerprints"],
        "fingerprint": None,
        "plan": [],
        "verdict": None,
        "corrections": {},
    }


def upgraded_scan(saved: dict[str, Any]) -> dict[str, Any]:
    """The record of a scan in a folder of predictions. It once had the hash of the map that its volumes came from."""
    counted = saved.pop("counted", None)
    return saved | {"corrected": "edited"} if counted and counted not in saved["files"].values() else saved


def places_as_released(version: int) -> bool:
    """The U-Net of such a run never cuts its localiser's search short, and never checks a rotation by alignment."""
    return version < 3


def without_retired(settings: Settings) -> Settings:
    """For a new run that starts from an older one."""
    return replace(settings, retired={})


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
