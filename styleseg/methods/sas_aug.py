"""A segmenter trained on the unlabelled scans, with the atlas's warped labels taken as true."""

from collections.abc import Iterator

import numpy as np

from styleseg.engine.stages import Example, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.segmenter import Segmenter


def stages(job: Job) -> Iterator[Stage]:
    registrar, segmenter = Registrar(job), Segmenter(job)
    warps, patches = registrar.propagate(1), segmenter.patches

    def example(rng: np.random.Generator) -> Example:
        scan = warps.pick(rng)
        atlas, cut = job.pick_atlas(scan, rng), patches.draw(rng)
        classes = cut.through(warps.read(scan, f"field{atlas}")).taught(job.atlases, atlas)
        return patches.example(rng, cut, cut.image(job.cohort.image(scan)), classes, exact=False)

    yield from (registrar.fit_once(), warps, segmenter.fit_once(example))
