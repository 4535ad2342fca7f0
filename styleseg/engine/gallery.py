"""examples.png: what a method trained its segmenter on."""

from pathlib import Path

import numpy as np

from styleseg.engine.job import Job
from styleseg.engine.stages import Fit
from styleseg.report.pictures import panel, save_picture, side_by_side, stacked

import tensorflow as tf

# An example's key, its caption, and the key of the classes to outline on it.
_PARTS = [
    ("warped", "warped atlas", "classes"),
    ("image", "as trained on", None),
    ("image", "with its labels", "classes"),
    ("style", "the scan that lent its style", None),
    ("mirror_confidence", "confidence map", None),
]


def draw_examples(job: Job, stage: Fit, path: Path) -> None:
    colours = job.run.table.colours()

    def middle(volume: tf.Tensor) -> np.ndarray:
        return volume[0, :, volume.shape[2] // 2, :, 0].numpy()

    atlas = panel(middle(job.atlases.images[0]).astype(np.float32), middle(job.atlases.classes[0]), colours)
    rows = []
    for seed in range(3):
        example = stage.examples(np.random.default_rng(seed))
        parts = {
            caption: panel(middle(example[key]), middle(example[outline]) if outline else None, colours)
            for key, caption, outline in _PARTS
            if key in example
        }
        rows.append(side_by_side({"atlas": atlas, **parts}))
    save_picture(stacked(rows), path)
