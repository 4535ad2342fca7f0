"""Fit the plan to a time budget. The choice uses fixed costs and never the clock, so that a run is repeatable."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_util.errors import warn
from styleseg.methods import METHODS, costs
from styleseg.run.plan import Decision
from styleseg.run.settings import Settings
from styleseg.run.size import FINEST_VOXELS, fitting_voxels

THOROUGH_MINUTES = 30.0
PLANNED_SHARE = 0.7  # of the budget. A shared processor is often a third slower than expected

START_SECONDS = 45.0
SLOWER = {"mixed_bfloat16": 1.0, "float32": 1.9, "mixed_float16": 0.5}  # by precision. The last is a guess at a GPU

VARIED_FROM, FINER_FROM, WIDE_FROM = 3.0, 6.0, 12.0  # times the usual plan's time
MORE_VARIED = 1.5  # times the usual augmentation, or a long training learns its few scans by heart
EVERY_LABEL_VARIED = {"swelling": 0.5, "shrinks_to": 0.3, "contrast_augmentation": 1.5}  # for large organs
SECOND_PASS = {"shifted_pass": True}  # for any budget that the usual plan fits into
WIDE = 48, 96, 128
FEWEST_STEPS, SMALLEST_POOL, LARGEST_POOL, MOST_ITERATIONS = 50, 8, 160, 8


@dataclass(frozen=True)
class Workload:
    """The `shape` of the working grid, the axis across its thick slices, and the numbers of scans and classes."""

    shape: tuple[int, ...]
    slice_axis: int | None
    scans: int
    classes: int


def _patch_seconds(settings: Settings, work: Workload) -> float:
    patches = settings.patches
    sides = np.where(np.arange(3) == work.slice_axis, patches.patch_slices, patches.patch or max(work.shape))
    voxels = float(np.minimum(sides, work.shape).prod())
    return costs.patch_seconds(settings.networks, voxels, work.classes, work.slice_axis is not None)


def seconds(settings: Settings, work: Workload) -> float:
    """The expected time of a whole training, on the processor that `costs` names."""
    schedule, voxels = settings.schedule, math.prod(work.shape)
    pool, numbers = min(schedule.pool, work.scans), range(1, schedule.iterations + 1)
    patches = 2 * schedule.seg_steps * max(settings.engine.batch_size, 1) * _patch_seconds(settings, work)
    localiser = 3 * schedule.localiser_steps * costs.LOCALISER_STEP + pool * costs.A_LOCALISED_SCAN
    total = START_SECONDS + settings.has_localiser * localiser + len(numbers) * patches
    if not METHODS[settings.method].one_shot:  # It registers and labels no scan.
        return total
    training = schedule.reg_steps * costs.registration_seconds(settings, voxels)
    registering = training + pool * costs.warp_seconds(settings, voxels)
    labellings = sum(schedule.self_training_rounds[:number][-1] for number in numbers)
    return total + len(numbers) * registering + labellings * pool * voxels * costs.A_LABELLED_VOXEL


def _varied(usual: Settings, ratio: float) -> dict[str, Any]:
    if ratio < VARIED_FROM or usual.has_localiser:  # With more augmentation, the hearts were less accurate.
        return {}
    reshapes = usual.space.placing == "body" and not METHODS[usual.method].one_shot
    return {"augment": MORE_VARIED * usual.patches.augment} | (EVERY_LABEL_VARIED if reshapes else {})


def _for_a_small_organ(usual: Settings, work: Workload) -> dict[str, Any]:
    """No more steps, with which the U-Net would learn the one atlas by heart.

    Only a single structure gets a further iteration. Among several, a thin one such as a heart's wall grows with each.
    """
    if work.classes > 2:
        return {}
    return {"iterations": usual.schedule.iterations + 1, "pool": min(2 * usual.schedule.pool, LARGEST_POOL)}


def _needs_little_self_training(usual: Settings) -> bool:
    """As on scans that resemble the atlas. On the brains, further rounds only made the ventricles too large."""
    return METHODS[usual.method].one_shot and not usual.has_several_rounds


def _schedule(usual: Settings, ratio: float) -> dict[str, Any]:
    """For `ratio` times the usual time. Iterations grow slowly, as each round of self-training compounds errors."""
    schedule = usual.schedule
    if ratio < 1:  # The localiser keeps its steps. With a quarter of them, it confidently found the wrong organ.
        return {
            "iterations": min(schedule.iterations, 2),
            "pool": max(round(ratio * schedule.pool), SMALLEST_POOL),
            "reg_steps": math.ceil(math.sqrt(ratio) * schedule.reg_steps),
        }
    chosen = {"pool": min(round(math.sqrt(ratio) * schedule.pool), LARGEST_POOL)} | _varied(usual, ratio)
    if _needs_little_self_training(usual):
        return chosen
    iterations = min(schedule.iterations + int(math.log(ratio, 4)), max(MOST_ITERATIONS, schedule.iterations))
    return {"iterations": iterations} | chosen


def _larger(usual: Settings, work: Workload, ratio: float) -> dict[str, Any]:
    """A wider U-Net, and a finer grid if the usual one is capped.

    It gets no further level. A deeper U-Net would see beyond its patches, and then err on a whole scan.
    """
    if ratio < FINER_FROM:
        return {}
    chosen: dict[str, Any] = {"seg_widths": WIDE} if ratio >= WIDE_FROM else {}
    finest = min(FINEST_VOXELS, fitting_voxels(work.classes))
    is_capped = usual.space.max_voxels < min(math.prod(work.shape), finest)  # A grid's sides are rounded up.
    return chosen | ({"max_voxels": finest} if is_capped else {})


def _slowness(policy: str) -> float:
    if policy != "auto":
        return SLOWER[policy]
    from network.precision import fastest_policy

    return SLOWER[fastest_policy()]


def decision(
    applied: Callable[[dict[str, Any]], Settings], workload: Callable[[Settings], Workload], may_enlarge: bool
) -> Decision:
    """`applied` gives the run's settings if the plan adds some. Unless it `may_enlarge`, only the schedule changes."""
    usual = applied({})
    minutes = usual.engine.minutes
    allowed, work = PLANNED_SHARE * 60 * minutes / _slowness(usual.engine.precision), workload(usual)
    ratio = allowed / seconds(usual, work)
    reason = f"you allow {minutes:g} minutes, and the usual plan needs a budget of about {minutes / ratio:.0f} minutes"
    careful = SECOND_PASS if ratio >= 1 else {}
    if usual.has_localiser and METHODS[usual.method].one_shot and ratio >= 1:
        longest = _for_a_small_organ(usual, work)
        fitting = longest if seconds(applied(longest), work) <= allowed else {}
        adds = f"Your budget adds {'one iteration, and ' if fitting else 'only '}a second pass in predict"
        why = "The rest of the time is not used, because a longer training does not help a small organ"
        return Decision("Time budget", f"{reason}. {adds}. {why}", fitting | careful)
    chosen = (_larger(usual, work, ratio) if may_enlarge else {}) | _schedule(usual, ratio)
    settings = applied(chosen)
    work = workload(settings)
    without, with_one = (seconds(settings.changed(seg_steps=steps), work) for steps in (0, 1))
    chosen["seg_steps"] = max(int((allowed - without) / (with_one - without)) // 10 * 10, FEWEST_STEPS)
    shortest = minutes * seconds(settings.changed(seg_steps=FEWEST_STEPS), work) / allowed
    if PLANNED_SHARE * shortest > minutes:
        warn(
            f"--minutes {minutes:g} is too short for these scans on two cores, so training will probably be cut short. "
            f"Give --minutes {math.ceil(shortest)} or more."
        )
    return Decision("Time budget", reason, chosen | careful)
