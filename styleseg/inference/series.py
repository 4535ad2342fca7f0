"""Segment a time series. It is aligned once, so that its labels do not jump from frame to frame."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from data_util.datasets.case import at_even_steps
from data_util.formats.reading import one_volume
from data_util.geometry.movement import shift_between
from data_util.geometry.space import Placed
from data_util.volume import Volume

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor

TRIED_FRAMES = 3  # evenly spaced. The alignment of the one most like the atlas is used for all frames
AT_ONCE = 2  # frames in the working space. One leaves a core idle much of the time


@dataclass(frozen=True)
class Anchor:
    """The `frame` whose alignment is used for the whole series."""

    frame: int
    placed: Placed


def anchor_of(scan: Volume, place: Callable[[Volume], Placed]) -> Anchor:
    frames = at_even_steps(range(len(scan.frames)), TRIED_FRAMES)
    tried = (Anchor(frame, place(scan.frame(frame))) for frame in frames)
    return max(
        tried,
        key=lambda one: one.placed.correlation if one.placed.location_quality is None else one.placed.location_quality,
    )


def label_series(
    predictor: "Predictor", scan: Volume, anchor: Anchor, using: str, checked: bool = False
) -> tuple[np.ndarray, list[dict[str, float]]]:
    """The classes, in the scan's shape, and each frame's signals. Only a `checked` single volume has `agreement`."""
    if predictor.extra_classes:  # The lesion model adapts itself to a single volume.
        one_volume(scan)
    space = predictor.trained.space
    classes = np.empty((len(scan.frames), *scan.data.shape[:3]), predictor.trained.table.dtype)
    _ = predictor.segmentation  # Made once, before the threads ask for it.

    def label(index: int) -> dict[str, float]:
        frame, placed = scan.frame(index), anchor.placed
        scaled = space.scale(frame) if scan.is_series else None
        if scaled and index != anchor.frame:
            placed = replace(placed, image=space.image(scaled, placed.matrix))
        result = predictor.infer(placed, using, checked=checked and not scan.is_series)
        classes[index] = predictor.own_grid(frame, replace(placed, scaled=scaled), result, using)[0]
        if not scan.is_series:
            return result.signals
        return result.signals | {"movement": shift_between(scan.frame(anchor.frame).data, frame.data, scan.spacing)}

    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        started = [pool.submit(contextvars.copy_context().run, label, index) for index in range(len(classes))]
        signals = [one.result() for one in started]
    finally:
        pool.shutdown(cancel_futures=True)
    return np.moveaxis(classes, 0, 3) if scan.is_series else classes[0], signals
