"""The stages that train and apply the registration network."""

import functools
import math
from dataclasses import replace

import numpy as np

from network import augment
from network.fused import compiled, fused_loss
from network.pcnet import PCNet
from network.voxelmorph_net import VoxelMorphNet
from network.warp import rescale, sample, vote
from styleseg.engine.stages import Each, Example, Fit
from styleseg.inference.register import Registration
from styleseg.inference.tensors import volume
from styleseg.methods import costs
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.settings import Networks

import keras
import tensorflow as tf

AUGMENT_SHARE = 0.4  # of the U-Net's strength: both sides of a pair are moved, on a coarser grid
CACHED_VOXELS = 16_000_000  # of shrunken scans, kept in memory


def make_network(of: Networks, spatial_transformer: bool, channels: int = 1) -> keras.Model:
    if of.reg_network == "voxelmorph":
        return VoxelMorphNet(of.reg_width, of.reg_levels, channels)
    return PCNet(
        of.reg_width, of.reg_levels, of.reg_finest, of.norm, spatial_transformer, of.published_networks, channels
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
        self.job, self.schedule, self.inverse, self._prefix = job, job.settings.schedule, inverse, prefix
        networks = job.settings.networks
        self.model = make_network(networks, job.settings.registration.spatial_transformer, job.run.space.channels)
        self.learner = job.learner(f"{self._prefix}registrar", self.model, self.loss)
        self.registration = Registration(job.atlases, self.model)
        self._score = fused_loss(self.registration.loss)
        self._atlases = [self.registration.shrink(image) for image in job.atlases.images]
        voxels = math.prod(self.registration.network_shape)
        self._scan = functools.lru_cache(CACHED_VOXELS // voxels)(
            lambda scan: self.registration.shrink(volume(job.cohort.image(scan)))
        )

    def loss(self, batch: Example) -> tf.Tensor:
        field = self.model([batch["moving"], batch["fixed"]], training=True)
        return self.field_loss(field, batch)

    def field_loss(self, field: tf.Tensor, batch: Example) -> tf.Tensor:
        return self._score(field, batch["moving"], batch["fixed"], batch.get("labels", ()))

    def fit(self, iteration: int, labels: PseudoLabels | None = None) -> Fit:
        """Unsupervised, or under L_weak with the scans' `labels`."""
        job, shape = self.job, self.registration.network_shape

        def example(rng: np.random.Generator) -> Example:
            if labels is not None:
                scan = labels.pick(rng)
            else:  # A localiser has placed only the pool.
                scan = int(rng.choice(job.pool) if job.cohort.by_a_network else rng.integers(len(job.cohort)))
            atlas = job.atlases.pick(rng)
            atlas_side, scan_side = [self._atlases[atlas]], [self._scan(scan)]
            if labels is not None:
                atlas_side.append(job.atlases.classes[atlas])
                scan_side.append(volume(np.maximum(labels.classes(scan), 0)))
            # Mirroring both is valid for any anatomy, and without it the mirror error would say nothing.
            flip = bool(rng.integers(2))

            def augmented(side: list[tf.Tensor]) -> list[tf.Tensor]:
                centre, strength = (np.array(shape) - 1) / 2, AUGMENT_SHARE * job.settings.patches.augment
                geometry = augment.draw_geometry(rng, shape, centre, strength, flip, job.run.space.slice_axis)
                return _augmented(geometry, *side)

            moving, fixed = augmented(atlas_side), augmented(scan_side)
            if self.inverse:
                moving, fixed = fixed, moving
            return {"moving": moving[0], "fixed": fixed[0], "labels": (*moving[1:], *fixed[1:])}

        name, cost = f"{self._prefix}registration {iteration}", costs.registration_seconds(job.settings, job.voxels)
        return Fit(name, self.learner, example, self.schedule.reg_steps, self.schedule.reg_rate, cost, "reg_voxels")

    def fit_once(self) -> Fit:
        """For a method without iterations: as many steps as the default method takes in all of its."""
        return replace(self.fit(0), steps=(self.schedule.iterations + 1) * self.schedule.reg_steps)

    def propagate(self, iteration: int, labels: PseudoLabels | None = None) -> Each:
        """Register each atlas k and each scan of the pool, giving "field<k>" and, unless inverse, "confidence<k>"."""
        job, registration = self.job, self.registration

        def work(scan: int) -> dict[str, np.ndarray]:
            image, results = volume(job.cohort.image(scan)), {}
            own = volume(np.maximum(labels.classes(scan), 0)) if labels is not None and labels.has(scan) else None
            for index in job.atlases_for(scan):
                if self.inverse:
                    pair = image, job.atlases.images[index]
                    field = registration.refine(registration.perceive(*pair)[0], *pair)
                else:
                    field, confidence = registration.with_confidence(index, image, own, wide=True)
                    results[f"confidence{index}"] = confidence[0].numpy().astype(np.float16)
                results[f"field{index}"] = registration.in_working_voxels(field)
            return results

        cost = costs.warp_seconds(job.settings, job.voxels)
        return job.each(f"{self._prefix}warping {iteration}", job.pool, work, cost)
