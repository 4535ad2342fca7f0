"""Shift the U-Net's decisions so that it gives the atlas's structures their true volumes.

Patches favour small structures, which so come out too large, and self-training compounds the excess.
"""

from collections.abc import Callable

import numpy as np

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
