"""Measure signals of a segmentation's quality, without true labels."""

from collections.abc import Mapping, Sequence

import numpy as np

from data_util.geometry.space import Placed
from styleseg.run.trained import TrainedModel

DEVIATIONS_A_MAD = 1.48  # in a normal distribution


class Inspector:
    """Measures the signals that need no network. Signals of the image use every second voxel on each axis.

    `extra_classes` names the table's last classes, which no atlas has. Each gets a certainty of its own.
    """

    def __init__(self, trained: TrainedModel, extra_classes: Sequence[str] = ()) -> None:
        self.count, self._extra_classes = len(trained.table), extra_classes
        self._anatomy = slice(self.count - 1 - len(extra_classes))
        self._channels = trained.space.channels
        classes, image = trained.classes[0, ::2, ::2, ::2], self._brightest(trained.images[0])
        self._labelled = classes > 0
        self._points = np.vstack([2 * np.argwhere(self._labelled).T, np.ones(self._labelled.sum())])
        self._filled = image[self._labelled] > 0
        self._empty = image == 0 if trained.space.atlas.masked else np.zeros_like(self._labelled)
        self._sizes = self._log_sizes(trained.classes[0])

    def _brightest(self, image: np.ndarray) -> np.ndarray:
        """The maximum over the contrasts, so that a voxel counts as tissue if any contrast shows tissue there."""
        return image.reshape(*image.shape[:3], -1)[::2, ::2, ::2, : self._channels].max(axis=-1)

    def _log_sizes(self, classes: np.ndarray) -> np.ndarray:
        return np.log(np.bincount(classes[classes > 0], minlength=self.count)[1:][self._anatomy] + 8.0)

    def signals(self, placed: Placed, classes: np.ndarray, margin: np.ndarray | None) -> dict[str, float]:
        image = self._brightest(placed.image)
        at = (placed.matrix @ self._points)[:3]
        inside = ((at > -1) & (at < np.array(placed.own_shape)[:, None])).all(axis=0)
        signals = {
            "alignment": placed.correlation,
            "coverage": float(np.mean(inside & ((image[self._labelled] > 0) | ~self._filled))),
            "excess": float(np.mean(image[self._empty] > 0)) if self._empty.any() else 0.0,
            "volume_deviation": float(np.abs(self._log_sizes(classes) - self._sizes).mean()),
        }
        signals["turned"] = float(placed.is_rotated)
        if placed.location_quality is not None:
            signals["found"] = placed.location_quality
        causes = {"other_contrast": placed.mismatch.contrast, "other_coverage": placed.mismatch.coverage != 1}
        signals |= {name: 1.0 for name, holds in causes.items() if holds}
        if margin is not None:
            each = certainties(classes, margin, self.count)
            signals["certainty"] = float(np.mean(each[self._anatomy]))
            for index, name in enumerate(self._extra_classes, start=self._anatomy.stop):
                if each[index]:
                    signals[f"{name}_certainty"] = float(each[index])
        return signals


def certainties(classes: np.ndarray, margin: np.ndarray, count: int) -> np.ndarray:
    """Each structure's mean margin, (count - 1,), or 0 if it was not found."""
    found = classes > 0
    sums, voxels = (np.bincount(classes[found], weights, count)[1:] for weights in (margin[found], None))
    return sums / np.maximum(voxels, 1)


def sizes(classes: np.ndarray, count: int) -> np.ndarray:
    """Each structure's number of voxels, (count - 1,)."""
    return np.bincount(classes.ravel(), minlength=count)[1:]


def overlaps(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Each structure's Dice in two maps of `count` classes, (count - 1,). It is NaN where neither has it."""
    both, either = sizes(first[first == second], count), sizes(first, count) + sizes(second, count)
    return np.divide(2 * both, either, out=np.full(len(either), np.nan), where=either > 0)


def mean_dice(dice: np.ndarray) -> float:
    """The mean of `overlaps`, over the structures that either map has."""
    return 0.0 if np.isnan(dice).all() else float(np.nanmean(dice))


def agreement(first: np.ndarray, second: np.ndarray, count: int) -> float:
    return mean_dice(overlaps(first, second, count))


def is_checked_by_warping(typical: Mapping[str, object]) -> bool:
    """Whether a run's `typical` signals come from registration. If not, the atlas is compared only aligned."""
    return "mirror_error" in typical


def summarise(cohort: Sequence[Mapping[str, float]]) -> dict[str, list[float]]:
    """Each signal's median and robust deviation."""
    typical = {}
    for name in dict.fromkeys(name for signals in cohort for name in signals):
        values = np.array([signals[name] for signals in cohort if name in signals])
        typical[name] = [
            float(np.median(values)),
            float(DEVIATIONS_A_MAD * np.median(np.abs(values - np.median(values)))),
        ]
    return typical
