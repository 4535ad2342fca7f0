"""Rate a result without labels, by how its signals compare with those of the run's training scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

LIMIT = 4.0  # deviations, on the bad side, at which a signal raises the flag
LEAST_COVERAGE = 0.55  # under which a scan is flagged, whatever the run's own scans are like


@dataclass(frozen=True)
class Signal:
    """`sign` is 1 if more is better. `least` keeps a uniform cohort's deviation from being near 0."""

    sign: int
    least: float
    weight: float  # in the quality score
    reason: str


SIGNALS = {
    "alignment": Signal(
        1, 0.025, 0.1, "it aligns poorly with the atlas: check its contrast, its orientation and the organ"
    ),
    "coverage": Signal(1, 0.01, 0.0, "part of the anatomy lies outside its field of view"),
    "excess": Signal(-1, 0.03, 0.0, "it has tissue where the atlas is empty, such as a skull"),
    "agreement": Signal(1, 0.025, 1.0, "registration and segmentation disagree"),
    "certainty": Signal(1, 0.015, 2.0, "the network is unsure of its labels"),
    "lesion_certainty": Signal(1, 0.05, 1.0, "the network is unsure of the lesion"),
    "mirror_error": Signal(-1, 0.2, 0.25, "its registration changes when mirrored"),
    "volume_deviation": Signal(-1, 0.06, 0.1, "its structures have unusual volumes"),
    # A header that is flipped along one axis looks like a rotation, with left and right swapped.
    "turned": Signal(-1, 0.1, 0.0, "it had to be rotated against its header, so left and right may be swapped"),
    "found": Signal(1, 0.02, 1.0, "the organ was not found with certainty"),
}


def quality_of(signals: Mapping[str, float], typical: Mapping[str, Sequence[float]]) -> dict[str, Any]:
    """The row of qc.csv. A typical training scan has quality 0.8, and a hopeless one nearly 0."""
    scores = {
        name: signal.sign * (signals[name] - typical[name][0]) / max(typical[name][1], signal.least)
        for name, signal in SIGNALS.items()
        if name in signals and name in typical
    }
    if signals.get("coverage", 1) < LEAST_COVERAGE:
        scores["coverage"] = min(scores.get("coverage", 0), -2 * LIMIT)
    alarms = sorted((name for name in scores if scores[name] < -LIMIT), key=scores.__getitem__)
    mean = np.average(list(scores.values()), weights=[SIGNALS[name].weight for name in scores])
    penalty = sum(-LIMIT - scores[name] for name in alarms)
    quality = 1 / (1 + 0.25 * np.exp(min(0.5 * (penalty - mean), 50)))
    reason = "; ".join(SIGNALS[name].reason for name in alarms)
    return {"quality": float(quality), "flag": int(bool(alarms)), "reason": reason, **signals}
