"""Rate a result without labels: by its signals against those of the run's training scans, and against fixed floors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from styleseg.inference.verdict import LEAST_CERTAINTY
from styleseg.run.estimated import INTERVAL_KEYS, OF_A_SCAN, SCAN_KEY, interval
from styleseg.run.folder import Run

LIMIT = 4.0  # deviations, on the bad side, at which a signal raises the flag
FLOORS = {"coverage": 0.55, "certainty": LEAST_CERTAINTY}  # under which a scan is flagged, whatever is typical
OF_ANOTHER_KIND = "other_contrast", "other_coverage"
MOST_MOVEMENT = 2.0  # voxels
CEILINGS = {"movement": MOST_MOVEMENT} | dict.fromkeys((*OF_ANOTHER_KIND, "further_part", "cleared_slice"), 0)


@dataclass(frozen=True)
class Signal:
    """`sign` is 1 if more is better. `least` keeps a uniform cohort's deviation from being near 0."""

    sign: int
    least: float
    weight: float  # in the quality score
    reason: str


SIGNALS = {
    "alignment": Signal(
        1, 0.025, 0.1, "the scan aligns poorly with the atlas: check its contrast, its orientation and the organ"
    ),
    "coverage": Signal(1, 0.01, 0.0, "part of the anatomy lies outside the scan's field of view"),
    "excess": Signal(-1, 0.03, 0.0, "the scan has tissue where the atlas is empty, such as a skull"),
    "agreement": Signal(1, 0.025, 1.0, "the U-Net's labels differ from those of the registered atlas"),
    "certainty": Signal(1, 0.015, 2.0, "the U-Net has low confidence in its labels"),
    "lesion_certainty": Signal(1, 0.05, 1.0, "the U-Net has low confidence in the lesion"),
    "mirror_error": Signal(-1, 0.5, 0.25, "the registration changes when the scan is mirrored"),
    "volume_deviation": Signal(-1, 0.06, 0.1, "the structures have unusual volumes"),
    # A header that is flipped along one axis looks like a rotation, with left and right swapped.
    "turned": Signal(-1, 0.1, 0.0, "the scan had to be rotated against its header, so left and right may be swapped"),
    "found": Signal(1, 0.02, 1.0, "the organ was found only with low confidence"),
    "movement": Signal(-1, 1.0, 0.0, "the patient moved between frames, so changes in volume may be false"),
    "other_contrast": Signal(-1, 1.0, 0.0, "the scan has another contrast than those that the run was trained on"),
    "other_coverage": Signal(
        -1, 1.0, 0.0, "the scan is skull-stripped or masked and the training scans were not, or the other way round"
    ),
    "further_part": Signal(-1, 1.0, 0.0, "a structure has more separate parts than it has in the atlas"),
    "cleared_slice": Signal(-1, 1.0, 0.0, "labels were removed from the first or last slices: check these"),
}


def quality_of(
    signals: Mapping[str, float], typical: Mapping[str, Sequence[float]], has_failed: bool = False
) -> dict[str, Any]:
    """The row of qc.csv. A typical training scan has quality 0.8, unless its run `has_failed` in general."""
    scores = {
        name: signal.sign * (signals[name] - typical[name][0]) / max(typical[name][1], signal.least)
        for name, signal in SIGNALS.items()
        if name in signals and name in typical
    }
    for name, floor in FLOORS.items():
        if signals.get(name, floor) < floor:
            scores[name] = min(scores.get(name, 0), -2 * LIMIT)
    for name, ceiling in CEILINGS.items():
        if signals.get(name, 0) > ceiling:
            scores[name] = -2 * LIMIT
    alarms = sorted((name for name in scores if scores[name] < -LIMIT), key=scores.__getitem__)
    mean = np.average(list(scores.values()), weights=[SIGNALS[name].weight for name in scores])
    penalty = sum(-LIMIT - scores[name] for name in alarms) + 2 * LIMIT * has_failed
    quality = 1 / (1 + 0.25 * np.exp(min(0.5 * (penalty - mean), 50)))
    reason = "; ".join([*["its run has probably failed"] * has_failed, *(SIGNALS[name].reason for name in alarms)])
    if has_failed or any(map(signals.get, OF_ANOTHER_KIND)):  # The U-Net may be certain of wrong labels.
        signals = {name: value for name, value in signals.items() if not name.startswith(SCAN_KEY)}
    elif SCAN_KEY in signals:
        signals = {**signals, **dict(zip(INTERVAL_KEYS, interval(signals[SCAN_KEY], OF_A_SCAN), strict=True))}
    return {"quality": float(quality), "flag": int(bool(reason)), "reason": reason, **signals}


def rated(signals: Mapping[str, float], run: Run) -> dict[str, Any]:
    return quality_of(signals, run.outcome.typical, bool(run.outcome.verdict and run.outcome.verdict.is_general))
