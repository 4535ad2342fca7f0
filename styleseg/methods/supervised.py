"""A segmenter trained on every training label map: an upper bound for the other methods, and not one-shot."""

from collections.abc import Iterator

import numpy as np

from styleseg.engine.stages import Example, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut
from styleseg.methods.parts.segmenter import Segmenter

import tensorflow as tf


def labelled_patch(job: Job, cut: Cut, rng: np.random.Generator) -> tuple[tf.Tensor, tf.Tensor]:
    """The image and true classes of one of the labelled scans, of which the atlas is one."""
    scan = int(rng.integers(len(job.cohort) + 1))
    if scan == len(job.cohort):
        atlas = job.atlases.pick(rng)
        return cut.image(job.atlases.images[atlas]), cut.taught(job.atlases, atlas)
    return cut.image(job.cohort.image(scan)), cut.classes(job.cohort.classes(scan))


def stages(job: Job) -> Iterator[Stage]:
    segmenter = Segmenter(job)

    def example(rng: np.random.Generator) -> Example:
        cut = segmenter.patches.draw(rng)
        return segmenter.patches.example(rng, cut, *labelled_patch(job, cut, rng))

    yield segmenter.fit_once(example)
