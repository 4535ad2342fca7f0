"""A scan's three planes, with its structures as outlines or as an overlay."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from data_util.geometry.intensity import ct_window, is_ct
from data_util.pictures import richest_slice
from data_util.volume import Segment, Volume
from styleseg.figures.saving import (
    WIDTH,
    PaperFigure,
    add_legend,
    add_scale_bar,
    legend_height,
    mark_sides,
    shade_of,
    styled,
)

# The axis across each plane, and the sides at the left, the right, the bottom and the top.
PLANES = {"Axial": (2, "LRPA"), "Coronal": (1, "LRIS"), "Sagittal": (0, "PAIS")}
ROOM = 1.3  # times the structures' longest side, in each panel
OPACITY = 0.45


def _draw_labels(axes: Axes, plane: np.ndarray, steps: np.ndarray, segments: Sequence[Segment], overlay: bool) -> None:
    """`plane` has 0, or 1 + the index of a segment. It is (across, up), in voxels of `steps` mm."""
    if overlay:
        colours = np.array([[0, 0, 0, 0], *([*shade_of(one), OPACITY] for one in segments)])
        axes.imshow(colours[plane.T], origin="lower", extent=_extent(plane, steps), interpolation="nearest")
        return
    centres = [step * np.arange(-1, side + 1) for step, side in zip(steps, plane.shape, strict=True)]
    for index in np.unique(plane[plane > 0]):
        mask = np.pad(plane == index, 1).T
        axes.contour(*centres, mask, [0.5], colors=[shade_of(segments[index - 1])], linewidths=0.7)


def _extent(plane: np.ndarray, steps: np.ndarray) -> tuple[float, float, float, float]:
    (left, bottom), (right, top) = -steps / 2, (np.array(plane.shape) - 0.5) * steps
    return left, right, bottom, top


def slices_figure(
    scan: Volume, maps: Mapping[str, np.ndarray], segments: Sequence[Segment], overlay: bool = False
) -> PaperFigure:
    """A row of panels for each of the `maps`, which hold 1 + the index of a segment. All panels have one scale."""
    guide = np.maximum.reduce(list(maps.values()))
    box = (ndimage.find_objects((guide > 0).view(np.uint8)) or [tuple(slice(0, side) for side in guide.shape)])[0]
    ends = np.array([(side.start - 0.5, side.stop - 0.5) for side in box]) * scan.spacing[:, None]
    middle, reach = ends.mean(axis=1), ROOM / 2 * np.ptp(ends, axis=1).max()
    values = scan.data[box][np.isfinite(scan.data[box])]
    window = (is_ct(scan) and ct_window(scan, guide >= min(guide.max(), 1))) or np.percentile(
        values if values.size else [0, 1], [0.5, 99.8]
    )
    low, high = (
        window
        if is_ct(scan)
        else (
            min(window[0], np.nanpercentile(scan.data[::2, ::2, ::2], 5)) if values.size else 0,
            window[1] + 0.15 * np.ptp(window),
        )
    )
    shown: set[int] = set()
    with styled():
        figure = PaperFigure(layout="constrained")
        for at, (row, (title, classes)) in enumerate(
            zip(figure.subplots(len(maps), 3, squeeze=False), maps.items(), strict=True)
        ):
            for axes, (name, (axis, letters)) in zip(row, PLANES.items(), strict=True):
                index = box[axis].start + richest_slice(guide[box], axis)
                grey = scan.data.take(index, axis)
                plane = classes.take(index, axis)
                steps = np.delete(scan.spacing, axis)
                axes.imshow(
                    grey.T,
                    "gray",
                    vmin=low,
                    vmax=high,
                    origin="lower",
                    extent=_extent(grey, steps),
                    interpolation="bilinear",
                )
                _draw_labels(axes, plane, steps, segments, overlay)
                across, up = (centre + np.array([-reach, reach]) for centre in np.delete(middle, axis))
                axes.set(xlim=across, ylim=up, xticks=[], yticks=[], facecolor="black", title="" if at else name)
                mark_sides(axes, letters, "white")
                shown |= set(np.unique(plane).tolist())
            add_scale_bar(row[0], "white")
            row[0].set_ylabel(title if len(maps) > 1 else "", fontsize=9)
        listed = [segments[index - 1] for index in sorted(shown - {0})]
        add_legend(figure, listed)
        figure.set_size_inches(WIDTH, 0.3 + len(maps) * WIDTH / 3.07 + legend_height(listed))
    return figure
