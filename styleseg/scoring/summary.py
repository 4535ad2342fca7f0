"""Means and deviations of scores. A row is one structure in one scan, as in scores.csv."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from data_util.console import counted
from data_util.quantities import rounded
from styleseg.scoring.bootstrap import interval

Row = dict[str, Any]
MEASURES, SURFACE_DICE = ("dice", "hd", "hd95"), "surface_dice"
FURTHER = "mean_distance", "iou", "precision", "recall"


def without_regions(rows: Sequence[Row]) -> list[Row]:
    """A region's id is text. Its structures have rows of their own, so it is in no mean over structures."""
    return [row for row in rows if not isinstance(row.get("id"), str)]


def by_id(rows: Sequence[Row]) -> dict[Any, list[Row]]:
    """The structures by rising id, and then the regions."""
    groups = grouped(rows, "id")
    return {id_: groups[id_] for id_ in sorted(groups, key=lambda id_: math.inf if isinstance(id_, str) else id_)}


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and not math.isnan(value)]


def mean(values: Iterable[float | None]) -> float:
    known = _known(values)
    return float(np.mean(known)) if known else math.nan


def _spread(rows: Sequence[Row], measures: Sequence[str] = MEASURES) -> Row:
    """The mean and the sample deviation of each measure, where it is defined."""
    result: Row = {}
    for measure in measures:
        known = _known(row.get(measure) for row in rows)
        result |= {measure: mean(known), f"{measure}_sd": float(np.std(known, ddof=1)) if len(known) > 1 else math.nan}
    return result


def _counts(rows: Sequence[Row]) -> Row:
    return {status: sum(row["status"] == status for row in rows) for status in ("missed", "extra")}


def grouped(rows: Sequence[Row], key: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _further(rows: Sequence[Row]) -> Row:
    """Surface Dice, and each mean's interval. These come last, as programs may rely on the columns' order."""
    result = _spread(rows, [SURFACE_DICE])
    for measure in (*MEASURES, SURFACE_DICE):
        subjects = grouped([{"subject": row["scan"]} | row for row in rows], "subject").values()
        low, high = interval([values for own in subjects if (values := _known(row.get(measure) for row in own))])
        result |= {f"{measure}_low": low, f"{measure}_high": high}
    return result


def by_structure(rows: Sequence[Row]) -> list[Row]:
    return [
        {"structure": group[0]["structure"], "id": id_, **_spread(group), **_counts(group), **_further(group)}
        | _spread(group, FURTHER)
        for id_, group in by_id(rows).items()
    ]


def by_scan(rows: Sequence[Row]) -> list[Row]:
    """The frames of a series count as one scan."""
    return [
        {"scan": scan, **{m: mean(row[m] for row in group) for m in MEASURES}, **_counts(group)}
        | {SURFACE_DICE: mean(row.get(SURFACE_DICE) for row in group), "subject": group[0].get("subject", scan)}
        | {measure: mean(row.get(measure) for row in group) for measure in FURTHER}
        for scan, group in grouped(without_regions(rows), "scan").items()
    ]


def overall(rows: Sequence[Row], **more: Any) -> Row:
    """Structures are averaged within each scan, and the deviation is that between scans. `more` are older columns."""
    scans = by_scan(rows)
    return {
        "scans": len(_known(scan["dice"] for scan in scans)),
        **_spread(scans),
        "worst_dice": min(_known(s["dice"] for s in scans), default=math.nan),
        **_counts(without_regions(rows)),
        **more,
        **_further(scans),
        "subjects": len({scan["subject"] for scan in scans if not math.isnan(scan["dice"])}),
        **_spread(scans, FURTHER),
    }


def about_accuracy(rows: Sequence[Row]) -> str:
    """A sentence for a paper or a model card. It is empty if nothing was scored."""
    scans = [scan for scan in by_scan(rows) if not math.isnan(scan["dice"])]
    if not scans:
        return ""
    found, missed = _spread(scans), _counts(without_regions(rows))["missed"]
    spread = f" (standard deviation {found['dice_sd']:.3f})" if len(scans) > 1 else ""
    return (
        f"Against true labels of {counted(len(scans), 'scan')} whose labels were not used in training, the uncorrected "
        f"predictions had a mean Dice of {found['dice']:.3f}{spread} and a mean 95th-percentile Hausdorff distance of "
        f"{rounded(found['hd95'])} mm" + (f"; a structure was missed {counted(missed, 'time')}." if missed else ".")
    )
