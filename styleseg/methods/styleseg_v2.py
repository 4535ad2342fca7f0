"""StyleSeg V2 (Wang et al. 2024): a registration network and a U-Net teach each other in turns."""

from collections.abc import Iterator

from styleseg.engine.examples import styled
from styleseg.engine.job import Job
from styleseg.engine.registrar import Registrar
from styleseg.engine.segmenter import Segmenter
from styleseg.engine.stages import Stage


def stages(job: Job) -> Iterator[Stage]:
    registrar = Registrar(job)
    yield registrar.fit(0)
    yield from alternate(job, registrar)


def alternate(job: Job, registrar: Registrar, seg_steps: int | None = None) -> Iterator[Stage]:
    segmenter, weak = Segmenter(job), None
    for iteration in range(1, job.settings.iterations + 1):
        yield (warps := registrar.propagate(iteration, weak))
        yield segmenter.fit(iteration, styled(job, segmenter.patches, warps, weak), seg_steps)
        yield (weak := segmenter.label(iteration, warps))
        yield registrar.fit(iteration, weak)
