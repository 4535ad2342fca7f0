"""How well predicted volumes agree with true ones: bias, limits of agreement (Bland and Altman 1986), and an ICC."""

import math
from collections.abc import Sequence

import numpy as np

from styleseg.scoring.bootstrap import FEWEST_SUBJECTS, interval
from styleseg.scoring.summary import Row, by_id, grouped

DEVIATIONS = 1.96  # that hold 95% of a normal distribution


def icc(volumes: np.ndarray) -> float:
    """ICC(A,1) of McGraw and Wong (1996): absolute agreement of single measurements, (scans, methods)."""
    scans, methods = volumes.shape
    by_scan, by_method = volumes.mean(axis=1, keepdims=True), volumes.mean(axis=0)
    between_scans, between_methods = methods * by_scan.var(ddof=1), scans * by_method.var(ddof=1)
    error = np.sum((volumes - by_scan - by_method + volumes.mean()) ** 2) / ((scans - 1) * (methods - 1))
    whole = between_scans + (methods - 1) * error + methods * (between_methods - error) / scans
    return float((between_scans - error) / whole) if whole else math.nan


def with_volumes(rows: Sequence[Row]) -> dict[int, list[Row]]:
    """The scores by id, for structures whose true volume is known: present, and in a fully labelled scan."""
    return by_id([row for row in rows if row.get("true_volume_mm3", 0) > 0])


def agreement_of(rows: Sequence[Row]) -> Row:
    """The agreement for one structure's scores. A difference is the predicted volume minus the true volume."""
    volumes = np.array([(row["volume_mm3"], row["true_volume_mm3"]) for row in rows])
    subjects = [
        [row["volume_mm3"] - row["true_volume_mm3"] for row in own] for own in grouped(rows, "subject").values()
    ]
    differences, is_enough = volumes[:, 0] - volumes[:, 1], len(subjects) >= FEWEST_SUBJECTS
    bias, reach = float(differences.mean()), DEVIATIONS * float(differences.std(ddof=1)) if is_enough else math.nan
    low, high = interval(subjects)
    return {
        "structure": rows[0]["structure"],
        "id": rows[0]["id"],
        "subjects": len(subjects),
        "true_mm3": float(volumes[:, 1].mean()),
        "bias_mm3": bias,
        "bias_mm3_low": low,
        "bias_mm3_high": high,
        "bias_percent": float(100 * bias / volumes[:, 1].mean()),
        "lower_limit_mm3": bias - reach,
        "upper_limit_mm3": bias + reach,
        "icc": icc(volumes) if is_enough else math.nan,
    }


def agreements(rows: Sequence[Row]) -> list[Row]:
    return [agreement_of(own) for own in with_volumes(rows).values()]
