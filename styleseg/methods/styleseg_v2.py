"""StyleSeg V2 (Wang et al. 2024): a registration network and a U-Net teach each other in turns."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from styleseg.engine.stages import Each, Stage
from styleseg.methods.parts.examples import styled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.methods.parts.trust import Teachers


def stages(job: Job) -> Iterator[Stage]:
    registrar = Registrar(job)
    if not job.run.record.ancestry:
        yield registrar.fit(0, job.found)
        yield from alternate(job, registrar)
    elif job.settings.labels_first:
        yield from go_on(job, registrar)
    else:  # The run that this one goes on from has given it a registrar.
        yield from alternate(job, registrar)


def go_on(job: Job, registrar: Registrar) -> Iterator[Stage]:
    """For a U-Net that labels these scans well already. On warps alone, it would forget what they have taught it."""
    segmenter = Segmenter(job)
    yield registrar.fit(0, job.found)
    yield (warps := registrar.propagate(1, job.found))
    for iteration in range(1, job.settings.iterations + 1):
        weak = segmenter.label(iteration - 1, warps)
        yield weak.stage
        yield from teach_itself(job, segmenter, iteration, warps, weak)


def alternate(job: Job, registrar: Registrar) -> Iterator[Stage]:
    settings, segmenter, weak = job.settings, Segmenter(job), job.found
    for iteration in range(1, settings.iterations + 1):
        real = bool(settings.cgd_weight) and iteration >= settings.cgd_from
        yield (warps := registrar.propagate(iteration, weak))
        if real and settings.self_training:
            yield from teach_itself(job, segmenter, iteration, warps, weak)
        else:
            yield segmenter.fit(iteration, styled(job, segmenter.patches, warps, weak, real), real)
        if settings.settled and iteration == settings.iterations > 1:
            break  # Unless whole iterations are asked for, labels are not made for the registrar alone.
        weak = segmenter.label(iteration, warps, weak if iteration > 1 else None)
        yield replace(weak.stage, is_last=functools.partial(weak.have_settled, settings.settled))
        yield registrar.fit(iteration, weak)


def teach_itself(job: Job, segmenter: Segmenter, iteration: int, warps: Each, weak: Teachers | None) -> Iterator[Stage]:
    """A segmentation phase in `lessons`, between which the U-Net labels the scans afresh."""
    for lesson in range(1, job.settings.lessons + 1):
        yield segmenter.lesson(iteration, lesson, styled(job, segmenter.patches, warps, weak, with_real=True))
        if lesson < job.settings.lessons:
            weak = segmenter.label(f"{iteration}.{lesson}", warps)
            yield weak.stage
