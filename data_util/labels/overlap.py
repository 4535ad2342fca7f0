"""The Dice coefficient."""

import numpy as np


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Of two masks of one shape. At least one of them is not empty."""
    return float(2 * np.count_nonzero(first & second) / (np.count_nonzero(first) + np.count_nonzero(second)))
