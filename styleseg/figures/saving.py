"""The look that all figures share, and their files."""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from data_util.errors import InputError
from data_util.files.atomic import replacing
from data_util.volume import Segment

FORMATS, DPI = ("png", "svg", "pdf"), 300
WIDTH = 7.2  # inches: two columns of a journal
MOST_IN_A_LEGEND = 40
# Users' names are never read as mathematics. In SVG and PDF, text stays text that can be edited.
_STYLE = {"font.size": 8, "text.parse_math": False, "svg.fonttype": "none", "pdf.fonttype": 42, "text.usetex": False}
_styling = threading.RLock()  # Matplotlib's settings are global, and the workbench draws in several threads.


class PaperFigure(Figure):
    """A notebook shows it, also where pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=110)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with _styling, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def rendered(figure: Figure, kind: str, dpi: int = DPI) -> bytes:
    with styled():
        figure.savefig(content := io.BytesIO(), format=kind, dpi=dpi, facecolor="white")
    return content.getvalue()


def check_format(path: Path) -> str:
    if (kind := path.suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{path} is not the name of a figure. End it with .png, .svg or .pdf.")
    return kind


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(rendered(figure, check_format(path)))


def shade_of(segment: Segment) -> tuple[float, float, float]:
    red, green, blue = segment.colour or (128, 128, 128)
    return red / 255, green / 255, blue / 255


def legend_height(segments: Sequence[Segment]) -> float:
    """In inches."""
    return 0.15 + 0.15 * -(-min(len(segments), MOST_IN_A_LEGEND + 1) // _legend_columns(segments))


def _legend_columns(segments: Sequence[Segment]) -> int:
    return int(np.clip(115 // (7 + max((len(one.name) for one in segments), default=0)), 1, 6))


def add_legend(figure: Figure, segments: Sequence[Segment]) -> None:
    shown, more = segments[:MOST_IN_A_LEGEND], len(segments) - MOST_IN_A_LEGEND
    handles = [*(Patch(color=shade_of(one)) for one in shown), *[Patch(visible=False)] * (more > 0)]
    names = [*(one.name for one in shown), *[f"and {more} more"] * (more > 0)]
    how = {"frameon": False, "fontsize": 7, "handlelength": 1, "columnspacing": 1.2, "labelspacing": 0.3}
    legend = figure.legend(
        handles, ["-"] * len(names), loc="outside lower center", ncols=_legend_columns(segments), **how
    )
    for text, name in zip(legend.get_texts(), names, strict=True):  # A legend would skip a name that starts with _.
        text.set_text(name)


def mark_sides(axes: Axes, letters: str, colour: str) -> None:
    """`letters` name the anatomy's sides at the left, the right, the bottom and the top."""
    places = (
        (0.02, 0.5, "left", "center"),
        (0.98, 0.5, "right", "center"),
        (0.5, 0.01, "center", "bottom"),
        (0.5, 0.99, "center", "top"),
    )
    for letter, (x, y, across, up) in zip(letters, places, strict=True):
        axes.text(x, y, letter, color=colour, ha=across, va=up, transform=axes.transAxes, path_effects=_halo(colour))


def _halo(colour: str) -> list:
    return [withStroke(linewidth=1.5, foreground="black" if colour == "white" else "white")]


def add_scale_bar(axes: Axes, colour: str) -> None:
    """The axes are in mm."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    power = 10 ** np.floor(np.log10((right - left) / 3.5))
    length = power * max(step for step in (1, 2, 5) if step * power <= (right - left) / 3.5)
    x, y = left + 0.05 * (right - left), bottom + 0.05 * (top - bottom)
    axes.plot([x, x + length], [y, y], color=colour, linewidth=2, solid_capstyle="butt", scalex=False, scaley=False)
    text = f"{length:g} mm" if length >= 1 else f"{1000 * length:g} µm"
    axes.text(x, y + 0.02 * (top - bottom), text, color=colour, fontsize=7, va="bottom", path_effects=_halo(colour))
