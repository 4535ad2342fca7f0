"""Choose among the placings of a scan."""

from collections.abc import Sequence

import numpy as np


def clear_winner(scores: Sequence[float], margin: float) -> int:
    """The best score's index, if it beats the first by `margin`. Among many tries, a wrong one may win narrowly."""
    best = int(np.argmax(scores))
    return best if scores[best] > scores[0] + margin else 0
