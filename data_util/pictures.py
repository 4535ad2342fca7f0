"""Draw scans with their labels' outlines. Left is on the left, as in the neurological convention."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from data_util.files.atomic import replacing
from data_util.volume import Volume

SIDE = 220  # pixels a panel


def panel(grey: np.ndarray, classes: np.ndarray | None, colours: np.ndarray, aspect: float = 1.0) -> Image.Image:
    """A slice, (across, up), scaled from 0 to 1. `aspect` is a voxel's height over its width."""
    zoom = SIDE / max(grey.shape[0], grey.shape[1] * aspect)
    size = max(round(grey.shape[0] * zoom), 1), max(round(grey.shape[1] * aspect * zoom), 1)
    shades = Image.fromarray((255 * np.clip(np.nan_to_num(grey), 0, 1)).astype(np.uint8).T[::-1])
    pixels = np.array(shades.resize(size, Image.Resampling.BILINEAR).convert("RGB"))
    if classes is not None:
        large = np.array(Image.fromarray(classes.astype(np.int32).T[::-1]).resize(size, Image.Resampling.NEAREST))
        around = np.pad(large, 1, mode="edge")
        # Only the higher class draws a shared border, which keeps the line thin.
        edge = large > np.minimum.reduce([around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2]])
        pixels[edge] = colours[large[edge]]
    canvas = Image.new("RGB", (SIDE, SIDE))
    canvas.paste(Image.fromarray(pixels), ((SIDE - size[0]) // 2, (SIDE - size[1]) // 2))
    return canvas


def side_by_side(panels: Mapping[str, Image.Image]) -> Image.Image:
    """Each panel under its caption."""
    canvas = Image.new("RGB", (SIDE * len(panels), SIDE + 16))
    for index, (caption, one) in enumerate(panels.items()):
        canvas.paste(one, (SIDE * index, 16))
        ImageDraw.Draw(canvas).text((SIDE * index + 4, 2), caption, fill="#cccccc")
    return canvas


def stacked(rows: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.vstack([np.array(row) for row in rows]))


def outlines(
    scan: Volume, classes: np.ndarray, colours: np.ndarray, through: np.ndarray | None = None, title: str = ""
) -> Image.Image:
    """Three planes, each where the most structures meet: those of `through`, or else of `classes`."""
    guide = (classes if through is None else through)[::2, ::2, ::2]
    sample = scan.data[::3, ::3, ::3].astype(np.float32)
    low, high = np.nanpercentile(np.where(np.isfinite(sample), sample, np.nan), [1, 99.5])
    panels = {}
    for axis, caption in ((2, "axial, left at left"), (1, "coronal, left at left"), (0, "sagittal, front at right")):
        richness = [np.sqrt(np.bincount(plane.ravel())[1:]).sum() for plane in np.moveaxis(guide, axis, 0)]
        at = 2 * int(np.argmax(richness)) if max(richness) else classes.shape[axis] // 2
        across, up = np.delete(scan.spacing, axis)
        grey = (scan.data.take(at, axis) - low) / max(high - low, 1e-30)
        panels[f"{title}{caption}"] = panel(grey, classes.take(at, axis), colours, up / across)
    return side_by_side(panels)


def save_picture(picture: Image.Image, path: Path) -> None:
    with replacing(path) as temporary:
        picture.save(temporary, quality=75, subsampling=0)
