"""Calibrate a lesion's border. Lesions are far more common in training patches than in a head, which biases it."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from data_util.geometry.boxes import widened
from data_util.labels.overlap import dice
from styleseg.methods.lesions.cleaning import Clean

OFFSETS = (0, -0.5, 0.5, -1, 1, -1.5, 1.5, -2, 2, -3, 3)  # logits. Of equally good ones, the first wins
ROOM = 12  # voxels around a lesion, beyond which no border lies
SUREST = 1 - 1e-6  # a margin in probability that still has a finite logit


def _dice_by_offset(found: np.ndarray, margin: np.ndarray, true: np.ndarray, clean: Clean) -> list[float]:
    (box,) = ndimage.find_objects(true.astype(np.uint8))
    box = widened(box, ROOM)
    # Between two classes, the margin in probability is tanh(logit / 2).
    logits = 2 * np.arctanh(np.minimum(margin[box], SUREST)) * np.where(found[box], 1, -1)
    masks = (clean(logits + offset > 0, np.tanh(np.abs(logits + offset) / 2)) for offset in OFFSETS)
    return [dice(mask, true[box]) for mask in masks]


def border_offset(patients: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], clean: Clean) -> float:
    """The offset to the lesion's logit that gives the best mean Dice. A patient is (found, margin, true), all 3D."""
    scores = [_dice_by_offset(found > 0, margin, true > 0, clean) for found, margin, true in patients if true.any()]
    return float(OFFSETS[int(np.argmax(np.mean(scores, axis=0)))]) if scores else 0.0
