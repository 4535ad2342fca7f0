"""Compare runs on the same test scans: tables with a paired test, and a box plot by structure."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from data_util.console import counted, say
from data_util.files.atomic import replacing, write_text
from styleseg.scoring import tables
from styleseg.scoring.scored import Scored, save_tables
from styleseg.scoring.summary import FURTHER, Row, by_id, by_scan, grouped


def compare(scored: Sequence[Scored], folder: Path) -> list[Row]:
    """Prints and writes a table and a box plot for each route. Gives the rows of summary.csv."""
    summary: list[Row] = []
    markdown = latex = ""
    for route in ("segmentation", "registration"):
        if not (group := [one for one in scored if one.route == route]):
            continue
        rows = [one.summary(p=paired_p(one.rows, group[0].rows) if one is not group[0] else None) for one in group]
        hidden = (*FURTHER, "using", "scans", "subjects", "extra", "folded_percent" if route == "segmentation" else "")
        shown = [{key: value for key, value in row.items() if key not in hidden} for row in rows]
        title = f"{route.capitalize()}: mean ± SD over {counted(len(by_scan(group[0].rows)), 'scan')}"
        title += "; p is from a Wilcoxon signed-rank test on Dice, uncorrected for multiple tests"
        tables.show(title, shown)
        markdown += f"{title}\n\n{tables.markdown(shown)}\n"
        latex += f"% {route}\n{tables.latex(shown)}\n"
        box_plot({one.name: one.rows for one in group}, folder / f"{route}.png")
        summary += rows
    save_tables(scored, summary, folder)
    write_text(folder / "summary.md", markdown)
    write_text(folder / "summary.tex", latex)
    say(f"The tables and box plots are in {folder}.")
    return summary


def paired_p(rows: Sequence[Row], baseline: Sequence[Row]) -> float:
    """Two-sided Wilcoxon signed-rank test on each scan's mean Dice."""
    ours, theirs = ({scan["scan"]: scan["dice"] for scan in by_scan(one)} for one in (rows, baseline))
    differences = [ours[name] - theirs[name] for name in theirs if not math.isnan(theirs[name])]
    return float(stats.wilcoxon(differences).pvalue) if any(differences) else 1.0


def box_plot(runs: Mapping[str, Sequence[Row]], path: Path) -> None:
    names = {id_: own[0]["structure"] for id_, own in by_id([row for rows in runs.values() for row in rows]).items()}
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
