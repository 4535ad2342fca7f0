"""Judge a result without labels, by how its signals compare with those of the run's training scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_util.space import Placed
from styleseg.run import Run

LIMIT = 4.0  # deviations, on the bad side, at which a signal raises the flag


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
}


class Inspector:
    """Takes the signals that need no network. Those of the image read every other voxel."""

    def __init__(self, run: Run) -> None:
        self.count, self._anatomy = len(run.table), slice(len(run.table) - 1 - run.has_lesions)
        classes, image = (run.array(name)[0, ::2, ::2, ::2] for name in ("classes", "images"))
        self._labelled = classes > 0
        self._points = np.vstack([2 * np.argwhere(self._labelled).T, np.ones(self._labelled.sum())])
        self._filled = image[self._labelled] > 0
        self._empty = image == 0 if run.space.atlas.masked else np.zeros_like(self._labelled)
        self._sizes = self._log_sizes(run.array("classes")[0])

    def _log_sizes(self, classes: np.ndarray) -> np.ndarray:
        return np.log(np.bincount(classes[classes > 0], minlength=self.count)[1:][self._anatomy] + 8.0)

    def signals(self, placed: Placed, classes: np.ndarray, margin: np.ndarray | None) -> dict[str, float]:
        image = placed.image.reshape(*classes.shape, -1)[::2, ::2, ::2, 0]
        at = (placed.matrix @ self._points)[:3]
        inside = ((at > -1) & (at < np.array(placed.own_shape)[:, None])).all(axis=0)
        signals = {
            "alignment": placed.correlation,
            "coverage": float(np.mean(inside & ((image[self._labelled] > 0) | ~self._filled))),
            "excess": float(np.mean(image[self._empty] > 0)) if self._empty.any() else 0.0,
            "volume_deviation": float(np.abs(self._log_sizes(classes) - self._sizes).mean()),
        }
        if margin is not None:
            found = classes > 0
            sums, counts = (np.bincount(classes[found], w, self.count)[1:] for w in (margin[found], None))
            signals["certainty"] = float(np.mean((sums / np.maximum(counts, 1))[self._anatomy]))
            if counts[self._anatomy.stop :].any():
                signals["lesion_certainty"] = float(sums[-1] / counts[-1])
        return signals

    def agreement(self, first: np.ndarray, second: np.ndarray) -> float:
        """Mean Dice of two maps of classes."""
        both, ours, theirs = (
            np.bincount(a.ravel(), minlength=self.count)[1:] for a in (first[first == second], first, second)
        )
        return (
            float(np.mean((2 * both / np.maximum(ours + theirs, 1))[ours + theirs > 0]))
            if (ours + theirs).any()
            else 0.0
        )


def summarise(cohort: Sequence[Mapping[str, float]]) -> dict[str, list[float]]:
    """Each signal's median and robust deviation."""
    typical = {}
    for name in dict.fromkeys(name for signals in cohort for name in signals):
        values = np.array([signals[name] for signals in cohort if name in signals])
        typical[name] = [float(np.median(values)), float(1.48 * np.median(np.abs(values - np.median(values))))]
    return typical


def judge(signals: Mapping[str, float], typical: Mapping[str, Sequence[float]]) -> dict[str, Any]:
    """The row of qc.csv. A typical training scan has quality 0.8, and a hopeless one nearly 0."""
    scores = {
        name: signal.sign * (signals[name] - typical[name][0]) / max(typical[name][1], signal.least)
        for name, signal in SIGNALS.items()
        if name in signals and name in typical
    }
    alarms = sorted((name for name in scores if scores[name] < -LIMIT), key=scores.__getitem__)
    mean = np.average(list(scores.values()), weights=[SIGNALS[name].weight for name in scores])
    penalty = sum(-LIMIT - scores[name] for name in alarms)
    quality = 1 / (1 + 0.25 * np.exp(min(0.5 * (penalty - mean), 50)))
    reason = "; ".join(SIGNALS[name].reason for name in alarms)
    return {"quality": float(quality), "flag": int(bool(alarms)), "reason": reason, **signals}
