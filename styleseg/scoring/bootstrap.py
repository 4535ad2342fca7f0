"""A mean's 95% interval, by the percentile bootstrap. Subjects are drawn whole, as their scans are not independent."""

import math
from collections.abc import Sequence

import numpy as np

FEWEST_SUBJECTS = 5
DRAWS = 5000


def interval(subjects: Sequence[Sequence[float]]) -> tuple[float, float]:
    """From each subject's values. NaN if there are too few."""
    if len(subjects) < FEWEST_SUBJECTS:
        return math.nan, math.nan
    from scipy import stats  # It is slow to load, and predict seldom needs it.

    def mean(sums: np.ndarray, counts: np.ndarray, axis: int) -> np.ndarray:
        return sums.sum(axis) / counts.sum(axis)

    data = [*map(sum, subjects)], [*map(len, subjects)]
    low, high = stats.bootstrap(
        data, mean, n_resamples=DRAWS, paired=True, method="percentile", rng=0
    ).confidence_interval
    return float(low), float(high)
