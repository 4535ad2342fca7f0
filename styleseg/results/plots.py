"""The report's plots, as points for its SVG."""

import csv
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from styleseg.results.review import outliers
from styleseg.results.tables import changes_of, measurements_of
from styleseg.scoring.agreement import agreement_of, with_volumes
from styleseg.scoring.summary import Row, grouped
from styleseg.study.model import Scan


def loss_curves(history: Path) -> Iterator[dict[str, Any]]:
    """Each stage's loss as an SVG polyline in a box of 200 by 80."""
    rows = list(csv.DictReader(history.read_text("utf-8").splitlines())) if history.is_file() else []
    for stage, group in itertools.groupby(rows, lambda row: row["stage"]):
        steps, losses = np.array([(float(row["step"]), float(row["loss"])) for row in group]).T
        heights = 78 - 76 * (losses - losses.min()) / max(np.ptp(losses), 1e-9)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(200 * steps / steps.max(), heights, strict=True))
        yield {"stage": stage, "points": points, "steps": int(steps.max()), "low": losses.min(), "high": losses.max()}


def volume_plots(scans: Mapping[str, Mapping[str, float]], groups: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    """For each structure, a dot a scan, on a line from 0 to its largest volume. In a box of 600 by 24.

    A scan is an outlier only among the scans of its own group.
    """
    heights = np.random.default_rng(0).uniform(4, 20, len(scans))  # so that equal volumes do not hide each other
    for structure in dict.fromkeys(structure for volumes in scans.values() for structure in volumes):
        having = [(index, name) for index, name in enumerate(scans) if structure in scans[name]]
        volumes = np.array([scans[name][structure] for _, name in having])
        across, own = 5 + 590 * volumes / (volumes.max() or 1), np.array([groups.get(name, "") for _, name in having])
        within = [np.flatnonzero(own == group) for group in np.unique(own)]
        odd = [
            {"index": having[at][0], "name": having[at][1], "mm3": volumes[at], "x": across[at], "y": heights[at]}
            for members in within
            for at in members[outliers(volumes[members])]
        ]
        dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in zip(across, heights, strict=False))
        yield {"name": structure, "median": np.median(volumes), "largest": volumes.max(), "dots": dots, "outliers": odd}


def time_curves(scan: Scan) -> Iterator[dict[str, Any]]:
    """Each structure's volume over a series' frames, from 0 to its largest, in a box of 200 by 80."""
    by_structure = grouped(measurements_of(scan), "structure")
    for change in changes_of(scan):
        volumes = np.array([row["volume_mm3"] for row in by_structure[change["structure"]]])
        places = zip(np.linspace(4, 196, len(volumes)), 78 - 74 * volumes / (volumes.max() or 1), strict=True)
        yield change | {"points": " ".join(f"{x:.1f},{y:.1f}" for x, y in places)}


def bland_altman_plots(scores: Sequence[Row]) -> Iterator[dict[str, Any]]:
    """For each structure, each scan's difference of volumes against their mean, in a box of 300 by 170."""
    for rows in with_volumes(scores).values():
        agreement = agreement_of(rows)
        volumes = np.array([(row["volume_mm3"], row["true_volume_mm3"]) for row in rows])
        means, differences = volumes.mean(axis=1), volumes[:, 0] - volumes[:, 1]
        lines = [
            agreement[key] for key in ("bias_mm3", "lower_limit_mm3", "upper_limit_mm3") if np.isfinite(agreement[key])
        ]
        reach = np.abs([*differences, *lines]).max() or 1
        across = 60 + 230 * (means - means.min()) / (np.ptp(means) or 1)
        yield agreement | {
            "dots": list(zip(across, 75 - 65 * differences / reach, (row["scan"] for row in rows), strict=True)),
            "lines": [(75 - 65 * value / reach, value) for value in lines],
            "ends": (means.min(), means.max()),
        }
