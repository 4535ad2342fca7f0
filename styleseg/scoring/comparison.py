"""Compare runs on the same test scans: a paired test, and a box plot by structure."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from data_util.atomic import replacing
from styleseg.scoring.summary import Row, by_scan, grouped


def paired_p(rows: Sequence[Row], baseline: Sequence[Row]) -> float:
    """Two-sided Wilcoxon signed-rank test on each scan's mean Dice."""
    ours, theirs = ({scan["scan"]: scan["dice"] for scan in by_scan(one)} for one in (rows, baseline))
    differences = [ours[name] - theirs[name] for name in theirs]
    return float(stats.wilcoxon(differences).pvalue) if any(differences) else 1.0


def box_plot(runs: Mapping[str, Sequence[Row]], path: Path) -> None:
    names = dict(sorted((row["id"], row["structure"]) for rows in runs.values() for row in rows))
    figure = Figure(figsize=(max(6, 2 + 0.17 * len(names) * (len(runs) + 1)), 5), layout="constrained")
    axes, width, handles = figure.subplots(), 0.8 / len(runs), []
    for index, rows in enumerate(runs.values()):
        groups = grouped(rows, "id")
        values = [[row["dice"] for row in groups.get(id_, []) if not math.isnan(row["dice"])] for id_ in names]
        positions = np.arange(len(names)) - 0.4 + (index + 0.5) * width
        drawn = axes.boxplot(
            values,
            positions=positions,
            widths=0.85 * width,
            patch_artist=True,
            boxprops={"facecolor": f"C{index}"},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        handles.append(drawn["boxes"][0])
    axes.set_xticks(range(len(names)), list(names.values()), rotation=60, ha="right", parse_math=False)
    axes.set_ylabel("Dice")
    for text in figure.legend(handles, list(runs), loc="outside upper center", ncols=min(len(runs), 3)).get_texts():
        text.set_parse_math(False)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)
