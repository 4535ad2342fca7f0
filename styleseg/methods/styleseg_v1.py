"""StyleSeg (Lv et al. 2023): V2's loop with plain IST, no real scans, and feature-aware content consistency."""

from collections.abc import Iterator

from network.warp import warp
from styleseg.engine.stages import Example, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.styleseg_v2 import alternate

import tensorflow as tf


class ContentRegistrar(Registrar):
    """Adds −NLCC between the features that a pretrained, frozen network gives the warped atlas and the scan."""

    def __init__(self, job: Job, pretrained: Registrar) -> None:
        super().__init__(job)
        self.frozen = pretrained.model

    def field_loss(self, field: tf.Tensor, batch: Example) -> tf.Tensor:
        images = warp(batch["moving"], field), batch["fixed"]
        warped, fixed = (tf.cast(self.frozen.fixed_encoder(image, levels=1)[1], tf.float32) for image in images)
        consistency = self.registration.loss.similarity(warped, fixed)
        return super().field_loss(field, batch) - self.registration.settings.fcc_weight * consistency


def stages(job: Job) -> Iterator[Stage]:
    pretrained = Registrar(job, prefix="perceptual-") if job.settings.registration.fcc_weight else None
    if pretrained:
        yield pretrained.fit(0)  # Only this one stage trains it, so from then on it is frozen.
    yield from alternate(job, ContentRegistrar(job, pretrained) if pretrained else Registrar(job))
