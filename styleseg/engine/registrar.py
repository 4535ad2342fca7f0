"""The stages that train and apply the registration network."""

import functools
import math
from dataclasses import replace

import numpy as np

from network import augment
from network.fused import compiled, fused_loss
from network.mirror import confidence
from network.pcnet import PCNet
from network.voxelmorph_net import VoxelMorphNet
from network.warp import rescale, sample, vote
from styleseg.engine.job import Job
from styleseg.engine.stages import Each, Example, Fit
from styleseg.inference.register import Registration
from styleseg.inference.tensors import volume
from styleseg.settings import Settings

import keras
import tensorflow as tf


def make_network(settings: Settings) -> keras.Model:
    if settings.reg_network == "voxelmorph":
        return VoxelMorphNet(settings.reg_width, settings.reg_levels)
    return PCNet(
        settings.reg_width, settings.reg_levels, settings.reg_finest, settings.norm, settings.spatial_transformer
    )


@compiled
def _augmented(geometry: dict[str, tf.Tensor], image: tf.Tensor, *classes: tf.Tensor) -> list[tf.Tensor]:
    """An image on the network's grid, and any classes on the working grid, under one random transform."""
    shape = image.shape[1:4]
    points = augment.place(geometry, shape)
    return [sample(image, points), *(vote(one, rescale(points, shape, one.shape[1:4])) for one in classes)]


class Registrar:
    """Learns to warp the atlases onto the scans or, if `inverse`, the scans onto the atlases.

    `prefix` tells a method's second registrar from its first.
    """

    def __init__(self, job: Job, prefix: str = "", inverse: bool = False) -> None:
        self.job, self.settings, self.inverse = job, job.settings, inverse
        self._prefix = prefix
        self.model = make_network(job.settings)
        self.learner = job.learner(f"{self._prefix}registrar", self.model, self.loss)
        self.registration = Registration(job.run, job.atlases, self.model)
        self._score = fused_loss(self.registration.loss)
        self._atlases = [self.registration.shrink(image) for image in job.atlases.images]
        voxels = math.prod(self.registration.network_shape)
        self._scan = functools.lru_cache(16_000_000 // voxels)(
            lambda scan: self.registration.shrink(volume(job.cohort.image(scan)))
        )
        self._cost = 0.03 + voxels * 2e-8 * self.settings.reg_width**2 / 3**self.settings.reg_finest

    def loss(self, batch: Example) -> tf.Tensor:
        field = self.model([batch["moving"], batch["fixed"]], training=True)
        return self.field_loss(field, batch)

    def field_loss(self, field: tf.Tensor, batch: Example) -> tf.Tensor:
        return self._score(field, batch["moving"], batch["fixed"], batch.get("labels", ()))

    def fit(self, iteration: int, weak: Each | None = None) -> Fit:
        """Unsupervised, or with the segmenter's labels in `weak`."""
        job, shape = self.job, self.registration.network_shape

        def example(rng: np.random.Generator) -> Example:
            scan = int(rng.integers(len(job.cohort))) if weak is None else weak.pick(rng)
            atlas = job.atlases.pick(rng)
            sides = [[self._atlases[atlas]], [self._scan(scan)]]
            if weak is not None:
                sides[0].append(job.atlases.classes[atlas])
                sides[1].append(volume(weak.read(scan, "classes")))
            # Mirroring both is valid for any anatomy, and without it the mirror error would say nothing.
            flip, centre = bool(rng.integers(2)), (np.array(shape) - 1) / 2
            geometries = [augment.draw_geometry(rng, shape, centre, 0.4 * self.settings.augment, flip) for _ in sides]
            moving, fixed = [_augmented(g, *side) for g, side in zip(geometries, sides, strict=True)][
                :: -1 if self.inverse else 1
            ]
            return {"moving": moving[0], "fixed": fixed[0], "labels": (*moving[1:], *fixed[1:])}

        name = f"{self._prefix}registration {iteration}"
        return Fit(
            name, self.learner, example, self.settings.reg_steps, self.settings.reg_rate, self._cost, "reg_voxels"
        )

    def fit_once(self) -> Fit:
        """For a method without iterations: as many steps as the default method takes in all of its."""
        return replace(self.fit(0), steps=(self.settings.iterations + 1) * self.settings.reg_steps)

    def propagate(self, iteration: int, weak: Each | None = None) -> Each:
        """Register each atlas k and each scan of the pool, giving "field<k>" and "confidence<k>"."""
        job, registration = self.job, self.registration

        def work(scan: int) -> dict[str, np.ndarray]:
            image, results = volume(job.cohort.image(scan)), {}
            own = volume(weak.read(scan, "classes")) if weak is not None and weak.has(scan) else None
            for index, (atlas, classes) in enumerate(zip(job.atlases.images, job.atlases.classes, strict=True)):
                pair = (image, atlas) if self.inverse else (atlas, image)
                field, error = registration.perceive(*pair)
                field = registration.refine(field, *pair, () if own is None else (classes, own))
                results[f"field{index}"] = registration.in_working_voxels(field)
                results[f"confidence{index}"] = confidence(error)[0].numpy().astype(np.float16)
            return results

        refining = 1.5e-7 * sum(math.prod(shape) * steps for shape, steps in registration.schedule())
        cost = len(job.atlases) * (0.6 * self._cost + refining)
        return job.each(f"{self._prefix}warping {iteration}", job.pool, work, cost)
