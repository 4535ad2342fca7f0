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
    drawn = np.random.default_rng(0).integers(len(subjects), size=(DRAWS, len(subjects)))
    sums, counts = (np.array([each(values) for values in subjects])[drawn].sum(axis=1) for each in (sum, len))
    low, high = np.percentile(sums / counts, [2.5, 97.5])
    return float(low), float(high)
