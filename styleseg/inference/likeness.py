"""Name the scans that do not resemble the atlas, going by their correlation with it after alignment."""

from collections.abc import Sequence

import numpy as np

from data_util.console import counted
from data_util.datasets.case import Case
from data_util.errors import warn

UNLIKE = 0.4  # a correlation under which any scan is odd
MOST_MISFIT, LEAST_GAP = 2.2, 0.1  # So is one with this many times a good scan's misfit, and at least this much more.


def warn_of_odd_scans(cases: Sequence[Case], correlations: np.ndarray, in_a_body: bool) -> None:
    """Bodies differ so much that a low correlation, compared with the other scans, says nothing there."""
    good = np.percentile(correlations, 75)  # Half of the scans may be odd.
    least = UNLIKE if in_a_body else max(UNLIKE, min(good - LEAST_GAP, 1 - MOST_MISFIT * (1 - good)))
    odd = [f"{case.key} ({value:.2f})" for case, value in zip(cases, correlations, strict=True) if value < least]
    if odd:
        warn(
            f"{len(odd)} of the {counted(len(cases), 'scan')} do not resemble the atlas, going by their correlation "
            f"after alignment: {', '.join(odd)}. Check their organ, contrast and orientation, and move any that do "
            "not belong out of the dataset."
        )
