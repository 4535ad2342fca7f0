"""Accuracy by group. A volume that is too large in one group and too small in another would fake a difference."""

from collections.abc import Mapping, Sequence

import numpy as np

from data_util.errors import warn
from styleseg.analysis.differences import between, holm
from styleseg.analysis.groups import SIGNIFICANT
from styleseg.scoring.agreement import agreement_of, with_volumes
from styleseg.scoring.summary import Row, grouped, mean


def _relative_errors(rows: Sequence[Row]) -> np.ndarray:
    """In percent, for each subject."""
    subjects = grouped(rows, "subject").values()
    return np.array([mean(100 * (row["volume_mm3"] / row["true_volume_mm3"] - 1) for row in own) for own in subjects])


def by_group(scores: Sequence[Row], groups: Sequence[str], group_of: Mapping[str, str]) -> list[Row]:
    """The rows of by_group.csv. `p_corrected` tests whether a group's bias differs from that of the first group."""
    rows: list[Row] = []
    for scored in with_volumes(scores).values():
        own = {group: [row for row in scored if group_of.get(row["scan"]) == group] for group in groups}
        first = _relative_errors(own[groups[0]])
        for group in filter(own.get, groups):
            errors, agreement = _relative_errors(own[group]), agreement_of(own[group])
            none = [np.zeros((len(one), 0)) for one in (first, errors)]
            row = {key: agreement[key] for key in ("structure", "id")} | {"group": group}
            row |= {"subjects": agreement["subjects"], "dice": mean(one["dice"] for one in own[group])}
            row |= {key: value for key, value in agreement.items() if key.startswith(("true", "bias"))}
            rows.append(row | {"p_corrected": between(first, errors, none, False).p if group != groups[0] else np.nan})
    return [row | {"p_corrected": p} for row, p in zip(rows, holm([row["p_corrected"] for row in rows]), strict=True)]


def warn_of_unequal_bias(rows: Sequence[Row]) -> None:
    for first, *others in grouped(rows, "id").values():
        for row in (row for row in others if row["p_corrected"] < SIGNIFICANT):
            warn(
                f"the volume of {row['structure']} is off by {row['bias_percent']:+.0f}% in {row['group']}, and by "
                f"{first['bias_percent']:+.0f}% in {first['group']}. That alone makes the groups seem to differ. "
                "Correct some scans of both groups, and train on the corrections."
            )
