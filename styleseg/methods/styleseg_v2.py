"""StyleSeg V2 (Wang et al. 2024): a registration network and a U-Net train each other in turn."""

from collections.abc import Iterator

from styleseg.engine.stages import Stage
from styleseg.methods.parts.examples import styled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.rounds import iterations
from styleseg.methods.parts.segmenter import Segmenter


def stages(job: Job) -> Iterator[Stage]:
    return alternate(job, Registrar(job))


def alternate(job: Job, registrar: Registrar) -> Iterator[Stage]:
    """The paper's loop. A run that continues from an earlier run starts with trained weights."""
    segmenter, pseudo_labels = Segmenter(job), job.located
    yield registrar.fit(0, pseudo_labels)
    for iteration in iterations(job.settings, is_trained=bool(job.run.record.ancestry)):
        # Warp the atlas onto each scan, and perceive the error by mirroring (eq. 1 to 4).
        yield (warps := registrar.propagate(iteration.number, pseudo_labels))

        # Train the U-Net on the warped atlas under WIST, and on the real scans under L_cgd (eq. 5 to 8, and 10).
        for round_ in iteration.rounds:
            if round_.labelled_after is not None:
                yield (pseudo_labels := segmenter.label(round_.labelled_after, warps))
            yield segmenter.fit(round_, styled(job, segmenter.patches, warps, pseudo_labels, round_.with_real))

        # Train the registration network on the U-Net's labels, under L_weak (eq. 9).
        if iteration.trains_registration:
            yield (pseudo_labels := segmenter.label(str(iteration.number), warps))
            yield registrar.fit(iteration.number, pseudo_labels)
