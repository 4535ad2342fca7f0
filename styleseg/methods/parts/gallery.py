"""examples.png: what a method trained its segmenter on."""

import functools
from collections.abc import Callable

import numpy as np

from data_util.pictures import panel, save_picture, side_by_side, stacked
from styleseg.engine.stages import Examples
from styleseg.methods.parts.job import Job

import tensorflow as tf

# An example's key, its caption, and the key of the classes to outline on it.
_PARTS = [
    ("warped", "warped atlas", "classes"),
    ("image", "as trained on", None),
    ("image", "with its labels", "classes"),
    ("style", "the source of the style", None),
    ("mirror_confidence", "confidence map", None),
]


def gallery(job: Job, examples: Examples) -> Callable[[], None]:
    """A stage's `show`."""
    return functools.partial(_draw, job, examples)


def _draw(job: Job, examples: Examples) -> None:
    colours = job.run.table.colours()

    def middle(volume: tf.Tensor) -> np.ndarray:
        axis = 1 if job.run.space.slice_axis is None else job.run.space.slice_axis
        return volume[0, ..., 0].numpy().take(volume.shape[1 + axis] // 2, axis)

    atlas = panel(middle(job.atlases.images[0]).astype(np.float32), middle(job.atlases.classes[0]), colours)
    rows = []
    for seed in range(3):
        example = examples(np.random.default_rng(seed))
        parts = {
            caption: panel(middle(example[key]), middle(example[outline]) if outline else None, colours)
            for key, caption, outline in _PARTS
            if key in example
        }
        rows.append(side_by_side({"atlas": atlas, **parts}))
    save_picture(stacked(rows), job.run.folder / "examples.png")
