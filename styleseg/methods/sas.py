"""Single-atlas segmentation: registration alone."""

from collections.abc import Iterator

from styleseg.engine.job import Job
from styleseg.engine.registrar import Registrar
from styleseg.engine.stages import Stage


def stages(job: Job) -> Iterator[Stage]:
    yield Registrar(job).fit_once()
