"""Each structure's volume by group, with every scan as a point."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from data_util.quantities import volume_unit
from styleseg.analysis.groups import Answer
from styleseg.analysis.wording import p_text, unit_of
from styleseg.figures.saving import WIDTH, PaperFigure, styled

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
ROW_HEIGHT = 1.9  # inches


def _panel(axes: Axes, answer: Answer, structure: str, letters: int) -> None:
    """About so many `letters` fit across it."""
    points = [one for one in answer.points if structure in one.values]
    rows = [row for row in answer.rows if row["structure"] == structure]
    unit, size = unit_of(answer) if answer.question.normalise else volume_unit(one.values[structure] for one in points)
    offsets = dict(
        zip((one.scan for one in points), np.random.default_rng(0).uniform(-0.2, 0.2, len(points)), strict=True)
    )
    places = {
        one.scan: (answer.groups.index(one.group) + offsets[one.scan], one.values[structure] / size) for one in points
    }
    for subject in {one.subject for one in points} if any(row["paired"] for row in rows) else ():
        axes.plot(
            *zip(*sorted(places[one.scan] for one in points if one.subject == subject), strict=True),
            color="0.8",
            linewidth=0.5,
            zorder=0,
        )
    means = [rows[0]["reference_mean"], *(row["mean"] for row in rows)]
    for at, (group, mean) in enumerate(zip(answer.groups, means, strict=True)):
        own, colour = [one for one in points if one.group == group], COLOURS[at % len(COLOURS)]
        faces = ["white" if one.is_flagged else colour for one in own]
        across, up = np.reshape([places[one.scan] for one in own], (-1, 2)).T
        axes.scatter(across, up, s=11, facecolors=faces, edgecolors=colour, linewidths=0.7)
        axes.hlines(mean / size, at - 0.32, at + 0.32, "black", linewidth=1.2)
    for at, row in enumerate(rows, start=1):
        p = p_text(row["p_corrected"])
        axes.text(
            at,
            0.99,
            f"p {p}" if "<" in p else f"p = {p}",
            fontsize=6.5,
            ha="center",
            va="top",
            transform=axes.get_xaxis_transform(),
        )
    is_crowded = max(map(len, answer.groups)) * len(answer.groups) > letters
    axes.set_xticks(
        range(len(answer.groups)), answer.groups, rotation=30 * is_crowded, ha="right" if is_crowded else "center"
    )
    axes.set(xlim=(-0.6, len(answer.groups) - 0.4), ylabel=textwrap.fill(f"Volume ({unit})", 28))
    axes.set_title(textwrap.fill(structure, letters), fontsize=8)
    axes.margins(y=0.18)
    axes.spines[["top", "right"]].set_visible(False)


def volumes_figure(answer: Answer, structures: Sequence[str]) -> PaperFigure:
    """With a panel for each of the `structures` or, if none is named, for all."""
    structures = structures or list(dict.fromkeys(row["structure"] for row in answer.rows))
    columns = min(len(structures), max(10 // len(answer.groups), 1), 4)
    count = -(-len(structures) // columns)
    with styled():
        figure = PaperFigure(
            (min(WIDTH, 1.5 + columns * max(1.9, 0.7 * len(answer.groups))), 0.4 + ROW_HEIGHT * count),
            layout="constrained",
        )
        for at, structure in enumerate(structures, start=1):
            _panel(figure.add_subplot(count, columns, at), answer, structure, int(12 * figure.get_figwidth() / columns))
        dot = {"marker": "o", "markersize": 3.5, "linestyle": "", "color": "0.3"}
        keys = {"Scan": Line2D([], [], **dot), "Mean": Line2D([], [], color="black")}  # type: ignore[arg-type]
        if any(one.is_flagged for one in answer.points):
            keys["Flagged scan"] = Line2D([], [], markerfacecolor="white", **dot)  # type: ignore[arg-type]
        keys[f"p: against {answer.groups[0]}, corrected" + " and adjusted" * bool(answer.question.covariates)] = Line2D(
            [], [], linestyle=""
        )
        figure.legend(
            keys.values(), keys, loc="outside lower center", ncols=4 if columns > 1 else 2, frameon=False, fontsize=7
        )
    return figure
