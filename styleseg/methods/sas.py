"""Single-atlas segmentation: registration alone."""

from collections.abc import Iterator

from styleseg.engine.stages import Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar


def stages(job: Job) -> Iterator[Stage]:
    yield Registrar(job).fit_once()
