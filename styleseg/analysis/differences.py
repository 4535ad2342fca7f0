"""The difference between two groups of subjects, with its 95% interval and p-value."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FEWEST = 2  # subjects in a group; and degrees of freedom that covariates must leave


class Difference(NamedTuple):
    """The second group minus the first. It has no interval and no p-value if the values do not vary."""

    difference: float = math.nan
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan


def _varying(covariates: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The columns of `covariates` that add something to the `others`, and to each other."""
    kept = others
    for column in covariates.T:
        wider = np.column_stack([kept, column / (np.abs(column).max() or 1)])
        kept = wider if np.linalg.matrix_rank(wider) > kept.shape[1] else kept
    return kept[:, others.shape[1] :]


def _by_regression(values: np.ndarray, effect: np.ndarray, others: np.ndarray, robust: bool) -> Difference:
    """The coefficient of the column `effect`. HC3 errors stay valid if the groups differ in size and in spread."""
    from statsmodels.regression.linear_model import OLS  # It is slow to load.

    design = np.column_stack([effect, others])
    if np.linalg.matrix_rank(design) < design.shape[1] or len(values) - design.shape[1] < FEWEST:
        return Difference()
    leverages = np.sum(design * np.linalg.pinv(design).T, axis=1)
    robust = robust and leverages.max() < 1 - 1e-9  # A category with one subject would divide by zero.
    fit = OLS(values, design).fit(cov_type="HC3" if robust else "nonrobust", use_t=True)
    return Difference(*map(float, (fit.params[0], *fit.conf_int()[0], fit.pvalues[0])))


def between(first: np.ndarray, second: np.ndarray, covariates: Sequence[np.ndarray], paired: bool) -> Difference:
    """A value for each subject of two groups, and each group's `covariates`, (subjects, columns).

    If `paired`, both groups have the same subjects in the same order, and only changes in a covariate count.
    """
    from scipy import stats  # It is slow to load.

    if min(len(first), len(second)) < FEWEST:
        return Difference()
    if not (np.ptp(second - first) if paired else np.ptp(first) or np.ptp(second)):
        return Difference(float(second.mean() - first.mean()))
    if paired and (changes := _varying(covariates[1] - covariates[0], np.zeros((len(first), 0)))).size:
        return _by_regression(second - first, np.ones(len(first)), changes, robust=False)
    values = np.concatenate([first, second])
    constant, group = np.ones((len(values), 1)), np.arange(len(values)) >= len(first)
    if not paired and (others := _varying(np.vstack(covariates), constant)).size:
        return _by_regression(values, group, np.column_stack([constant, others]), robust=True)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # One group may have no spread.
        test = stats.ttest_rel(second, first) if paired else stats.ttest_ind(second, first, equal_var=False)
    return Difference(*map(float, (second.mean() - first.mean(), *test.confidence_interval(), test.pvalue)))


def hedges_g(difference: float, first: np.ndarray, second: np.ndarray) -> float:
    """A difference in units of the groups' pooled deviation, corrected for small samples (Hedges 1981)."""
    freedom = len(first) + len(second) - 2
    squares = sum(float(np.sum((one - one.mean()) ** 2)) for one in (first, second))
    return difference / math.sqrt(squares / freedom) * (1 - 3 / (4 * freedom - 1)) if squares else math.nan


def holm(ps: Sequence[float]) -> list[float]:
    """Holm's correction, over the p-values that are not NaN."""
    from statsmodels.stats.multitest import multipletests  # It is slow to load.

    corrected, known = np.array(ps, float), np.isfinite(ps)
    if known.any():
        corrected[known] = multipletests(corrected[known], method="holm")[1]
    return corrected.tolist()
