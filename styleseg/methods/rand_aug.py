"""A segmenter trained on the atlas alone, under random smooth warps and an intensity factor."""

from collections.abc import Iterator

import numpy as np

from styleseg.engine.stages import Example, Examples, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Patches
from styleseg.methods.parts.segmenter import Segmenter

STRENGTH = 3.0  # of the warps: with no learned shapes, they must supply all the variety


def randomly_warped(patches: Patches) -> Examples:
    atlases = patches.atlases

    def example(rng: np.random.Generator) -> Example:
        atlas, cut = atlases.pick(rng), patches.draw(rng, STRENGTH)
        image = cut.image(atlases.images[atlas]) * rng.uniform(0.5, 1.5)
        return patches.example(rng, cut, image, cut.taught(atlases, atlas))

    return example


def stages(job: Job) -> Iterator[Stage]:
    segmenter = Segmenter(job)
    yield segmenter.fit_once(randomly_warped(segmenter.patches))
