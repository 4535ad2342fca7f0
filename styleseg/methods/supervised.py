"""A segmenter trained on every training label map: an upper bound for the other methods, and not one-shot."""

import functools
from collections.abc import Iterator

import numpy as np

from styleseg.engine.stages import Example, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut
from styleseg.methods.parts.segmenter import Segmenter

import tensorflow as tf

SHAPES = 160  # that are made of all the scans together. Each takes about 1 MB


def labelled_patch(job: Job, cut: Cut, rng: np.random.Generator) -> tuple[tf.Tensor, tf.Tensor]:
    """The image and true classes of one of the labelled scans, of which the atlas is one."""
    scan = int(rng.integers(len(job.cohort) + 1))
    if scan == len(job.cohort):
        atlas = job.atlases.pick(rng)
        return cut.image(job.atlases.images[atlas]), cut.taught(job.atlases, atlas)
    return cut.image(job.cohort.image(scan)), cut.classes(job.cohort.classes(scan))


def stages(job: Job) -> Iterator[Stage]:
    segmenter, cohort, share = Segmenter(job), job.cohort, job.settings.patches.swelling
    patches = segmenter.patches

    @functools.cache
    def reshaping(shape: int) -> tuple[int, tf.Tensor]:
        scan = job.pool[shape % len(job.pool)]
        return scan, patches.shapes.made_of(cohort.classes(scan), np.random.default_rng(shape))

    def example(rng: np.random.Generator) -> Example:
        cut = patches.draw(rng)
        if not (share and job.pool and rng.random() < share):
            return patches.example(rng, cut, *labelled_patch(job, cut, rng))
        scan, field = reshaping(int(rng.integers(SHAPES)))
        moved = cut.through(field)  # The prior stays where it was.
        return patches.example(rng, cut, moved.image(cohort.image(scan)), moved.classes(cohort.classes(scan)))

    yield segmenter.fit_once(example)
