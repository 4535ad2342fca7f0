"""Correct the volumes that the U-Net gives, as self-training compounds any error in them.

Patches favour small structures, so these come out too large. Calibration shifts the logits until the atlas's structures
have their true volumes. Large organs lose their low-confidence parts, which the background bias restores.
"""

from collections.abc import Callable, Iterable

import numpy as np

from styleseg.inference.segment import Segmentation
from styleseg.run.trained import TrainedModel

import keras

ROUNDS = 7
_GAIN = 6.0  # logits for each unit of log volume, at first


def volume_offsets(volumes: Callable[[np.ndarray], np.ndarray], true: np.ndarray) -> np.ndarray:
    """The offsets to the logits, (classes,), under which `volumes` comes closest to the `true` voxel counts."""
    offsets, gains, before = np.zeros(len(true), np.float32), np.full(len(true), _GAIN), np.zeros(len(true))
    tried = []
    for _ in range(ROUNDS):
        excess = np.log((volumes(offsets) + 8) / (true + 8))
        tried.append((np.abs(excess).mean(), offsets))
        gains[excess * before < 0] /= 2
        # The clip keeps a structure that the network has not learned from being forced on it.
        offsets, before = (offsets - np.clip(gains * excess, -0.75, 0.75)).astype(np.float32), excess
    return min(tried, key=lambda attempt: attempt[0])[1]


def calibrate(
    trained: TrainedModel,
    count: int,
    segmentation: Segmentation,
    bias: keras.Variable,
    clean: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Shift the `bias` of the U-Net's head, going by `count` atlases. `clean` is what is done to its classes."""
    learned, known = bias.numpy(), trained.known
    answers = [segmentation.up_to_the_head(image) for image in trained.images[:count]]

    def counts(maps: Iterable[np.ndarray]) -> np.ndarray:
        masked = (classes if known is None else classes[known[at] > 0] for at, classes in enumerate(maps))
        return np.sum([np.bincount(classes.ravel(), minlength=len(trained.table)) for classes in masked], axis=0)

    def volumes(offsets: np.ndarray) -> np.ndarray:
        bias.assign(learned + offsets)
        return counts(clean(answer()[0]) for answer in answers)

    offsets = volume_offsets(volumes, counts(trained.classes[:count]))
    bias.assign(learned + trained.settings.volumes.calibration * offsets)
