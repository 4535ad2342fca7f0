"""Draw scans with their labels' outlines. Left is on the left, as in the neurological convention."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from data_util.files.atomic import replacing
from data_util.geometry.intensity import ct_window, is_ct
from data_util.geometry.slices import slice_axis_of
from data_util.volume import Volume

SIDE = 220  # pixels per panel
SLICE_SIDE, MOST_SLICES = 320, 24  # in a stack to step through
MOST_ZOOM = 4  # pixels per voxel in a stack. The page enlarges a small stack, which is quicker to draw
MARGIN = 0.15  # around the structures, of their longest side


def _plane(volume: np.ndarray, at: int | np.ndarray, axis: int) -> np.ndarray:
    """`take` would first copy the whole of a cropped volume."""
    return np.moveaxis(volume, axis, 0)[at]


def _size(shape: tuple[int, ...], aspect: float, side: int) -> tuple[int, int]:
    zoom = side / max(shape[0], shape[1] * aspect)
    return max(round(shape[0] * zoom), 1), max(round(shape[1] * aspect * zoom), 1)


def _shades(grey: np.ndarray, size: tuple[int, int]) -> Image.Image:
    shades = Image.fromarray((255 * np.clip(np.nan_to_num(grey), 0, 1)).astype(np.uint8).T[::-1])
    return shades.resize(size, Image.Resampling.BILINEAR)


def _edges(classes: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Each pixel's class if it lies on a border, or else 0. Only the higher class is outlined, for a thin line."""
    # Bytes take a third of the time. Voxels of unknown class are negative, and get no outline.
    narrow = np.maximum(classes, 0).astype(np.uint8 if classes.max() < 256 else np.int32)
    large = np.array(Image.fromarray(narrow.T[::-1]).resize(size, Image.Resampling.NEAREST))
    around = np.pad(large, 1, mode="edge")
    lowest = np.minimum(
        np.minimum(around[2:, 1:-1], around[:-2, 1:-1]), np.minimum(around[1:-1, 2:], around[1:-1, :-2])
    )
    return large * (large > lowest)


def panel(grey: np.ndarray, classes: np.ndarray | None, colours: np.ndarray, aspect: float = 1.0) -> Image.Image:
    """A slice, (across, up), scaled from 0 to 1. `aspect` is a voxel's height over its width."""
    size = _size(grey.shape, aspect, SIDE)
    pixels = np.array(_shades(grey, size).convert("RGB"))
    if classes is not None:
        edges = _edges(classes, size)
        pixels[edges > 0] = colours[edges[edges > 0]]
    canvas = Image.new("RGB", (SIDE, SIDE))
    canvas.paste(Image.fromarray(pixels), ((SIDE - size[0]) // 2, (SIDE - size[1]) // 2))
    return canvas


@functools.lru_cache(64)
def _caption(text: str) -> Image.Image:
    """Drawing it takes longer than drawing a small scan, and most scans have the same."""
    strip = Image.new("RGB", (SIDE, 16))
    ImageDraw.Draw(strip).text((4, 2), text, fill="#cccccc")
    return strip


def side_by_side(panels: Mapping[str, Image.Image]) -> Image.Image:
    """Each panel under its caption."""
    canvas = Image.new("RGB", (SIDE * len(panels), SIDE + 16))
    for index, (caption, one) in enumerate(panels.items()):
        canvas.paste(one, (SIDE * index, 16))
        canvas.paste(_caption(caption), (SIDE * index, 0))
    return canvas


def stacked(rows: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.vstack([np.array(row) for row in rows]))


def richest_slice(classes: np.ndarray, axis: int) -> int:
    """The one that shows the most of the most structures."""
    richness = [np.sqrt(np.bincount(plane.ravel())[1:]).sum() for plane in np.moveaxis(classes, axis, 0)]
    return int(np.argmax(richness)) if max(richness) else classes.shape[axis] // 2


class Zoomed:
    """A scan, cut to the structures in `guide` and a margin, under a grey scale that suits them."""

    def __init__(self, scan: Volume, guide: np.ndarray) -> None:
        self.scan, self._guide = scan, guide
        filled = guide > 0 if guide.any() else np.ones(guide.shape, bool)
        ends = [np.flatnonzero(filled.any(axis=tuple(np.delete(range(3), axis))))[[0, -1]] for axis in range(3)]
        room = np.ceil(MARGIN * np.max(np.ptp(ends, axis=1) * scan.spacing) / scan.spacing).astype(int) + 1
        self.box = tuple(
            slice(max(low - more, 0), high + more + 1) for (low, high), more in zip(ends, room, strict=True)
        )
        sample = scan.data[self.box][::2, ::2, ::2].astype(np.float32)
        finite = sample[np.isfinite(sample)]
        low, high = np.percentile(finite, [1, 99.5]) if finite.size else (0, 1)
        if is_ct(scan) and (window := ct_window(scan, filled)):
            low, high = window
        self._low, self._range = low, max(high - low, 1e-30)

    def _grey(self, values: np.ndarray) -> np.ndarray:
        return (values - self._low) / self._range

    def _aspect(self, axis: int) -> float:
        across, up = np.delete(self.scan.spacing, axis)
        return up / across

    def three_planes(self, classes: np.ndarray, colours: np.ndarray, title: str = "") -> Image.Image:
        """In each plane, the slice that shows the most of the guide's structures. Cropping can hide a label in the
        wrong organ, so the most heavily cropped plane is also shown uncropped, as the first panel.
        """
        guide, panels, wholes = self._guide[self.box][::2, ::2, ::2], {}, {}
        for axis, caption in (
            (2, "axial, left at left"),
            (1, "coronal, left at left"),
            (0, "sagittal, front at right"),
        ):
            at = 2 * richest_slice(guide, axis)
            data, own = (_plane(one[self.box], at, axis) for one in (self.scan.data, classes))
            panels[f"{title}{caption}"] = panel(self._grey(data), own, colours, self._aspect(axis))
            wholes[classes.size / classes.shape[axis] / own.size] = axis, self.box[axis].start + at, caption
        axis, at, caption = wholes[max(wholes)]
        grey = self._grey(_plane(self.scan.data, at, axis))
        whole = panel(grey, _plane(classes, at, axis), colours, self._aspect(axis))
        return side_by_side({f"{title}whole, {caption.split(',')[0]}": whole} | panels)

    def stack(self, colours: np.ndarray) -> tuple[Image.Image, Image.Image, list[int]]:
        """Slices one above the other: their shades, their outlines alone, and their numbers in the file, from 1."""
        axis = slice_axis_of(self.scan.spacing)
        axis = 2 if axis is None else axis
        classes = self._guide[self.box]
        count = classes.shape[axis]
        chosen = np.unique(np.linspace(0, count - 1, min(count, MOST_SLICES)).round().astype(int))
        plane = tuple(np.delete(classes.shape, axis))
        width, height = _size(plane, self._aspect(axis), min(SLICE_SIDE, MOST_ZOOM * max(plane)))
        data, own = (np.hstack(list(_plane(one, chosen[::-1], axis))) for one in (self.scan.data[self.box], classes))
        size = width, height * len(chosen)
        shades, edges = _shades(self._grey(data), size), _edges(own, size)
        # A palette holds 255 colours, so further classes share them.
        edges[edges > 255] = (edges[edges > 255] - 1) % 255 + 1
        lines = Image.fromarray(edges.astype(np.uint8))
        lines.putpalette(colours[:256].tobytes())
        lines.info["transparency"] = 0
        to_file = self.scan.to_stored[np.abs(self.scan.to_stored[:3, axis]).argmax()]
        numbers = to_file[axis] * (chosen + self.box[axis].start) + to_file[3] + 1
        return shades, lines, numbers.round().astype(int).tolist()


def write_picture(picture: Image.Image, path: Path) -> None:
    picture.save(path, quality=75, subsampling=0, compress_level=3)


def save_picture(picture: Image.Image, path: Path) -> None:
    with replacing(path) as temporary:
        write_picture(picture, temporary)
