"""Brainstorm (Zhao et al. 2019): new examples are the atlas with one scan's appearance and another's shape."""

import math
from collections.abc import Iterator

import numpy as np

from network.conv import unfold
from network.fused import fused_loss
from network.losses import boundary_aware_smoothness
from network.unet import UNet
from network.warp import grid, sample
from styleseg.engine.stages import Each, Example, Examples, Fit, Stage
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut, Patches
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.methods.rand_aug import randomly_warped

import tensorflow as tf

SMOOTHNESS = 0.02
SECONDS_TO_TRAIN_A_VOXEL, SECONDS_TO_CHANGE_A_VOXEL = 1e-6, 3e-7  # guesses, for two CPU cores


def appearance_loss(change: tf.Tensor, batch: Example) -> tf.Tensor:
    """MSE((A + ψ) ∘ φ, U) + λ·(1 − c)·∇ψ, over the scan's voxels that land inside the atlas's patch."""
    points = batch["points"]
    inside = tf.reduce_all((points >= 0) & (points <= np.float32(change.shape[1:4]) - 1), -1, keepdims=True)
    error = tf.where(inside, sample(batch["atlas"] + change, points) - batch["scan"], 0.0)
    return tf.reduce_mean(error**2) + SMOOTHNESS * boundary_aware_smoothness(change, batch["classes"])


class Appearance:
    """Predicts ψ, an additive change in the atlas's frame, from the atlas and a scan warped onto it."""

    def __init__(self, job: Job, patches: Patches, warps: Each, inverses: Each) -> None:
        self.job, self.patches, self.warps, self.inverses = job, patches, warps, inverses
        contrasts = job.run.space.channels
        self.model = UNet(
            contrasts,
            (24, 32),
            (1, 1),
            channels=2 * contrasts,
            block=2,
            norm=False,
            supervised=0,
            slice_axis=job.run.space.slice_axis,
        )
        self._score = fused_loss(appearance_loss)
        self._whole = tf.function(self.change, autograph=False)

    def change(self, atlas: tf.Tensor, aligned: tf.Tensor) -> tf.Tensor:
        blocks = self.model([tf.concat([atlas, aligned], -1)])
        return unfold(
            tf.reshape(blocks, [*blocks.shape[:3], -1, self.model.voxels * self.model.classes]), self.model.block
        )

    def _inputs(self, cut: Cut, scan: int, atlas: int) -> tuple[tf.Tensor, tf.Tensor]:
        aligned = cut.through(self.inverses.read(scan, f"field{atlas}")).image(self.job.cohort.image(scan))
        return cut.image(self.job.atlases.images[atlas]), aligned

    def fit(self) -> Fit:
        job, schedule = self.job, self.job.settings.schedule

        def example(rng: np.random.Generator) -> Example:
            scan, atlas = pick_both(self.warps, self.inverses, rng), job.atlases.pick(rng)
            cut = self.patches.upright(rng)
            image, aligned = self._inputs(cut, scan, atlas)
            points = cut.through(self.warps.read(scan, f"field{atlas}")).points - cut.points[:, :1, :1, :1]
            classes, target = cut.classes(job.atlases.classes[atlas]), cut.image(job.cohort.image(scan))
            return {"atlas": image, "aligned": aligned, "scan": target, "points": points, "classes": classes}

        learner = job.learner(
            "appearance", self.model, lambda batch: self._score(self.change(batch["atlas"], batch["aligned"]), batch)
        )
        cost = SECONDS_TO_TRAIN_A_VOXEL * math.prod(self.patches.shape)
        return Fit("appearance", learner, example, 2 * schedule.reg_steps, schedule.reg_rate, cost)

    def changes(self) -> Each:
        """ψ for each scan and each atlas k, as "change<k>"."""
        shape = self.job.run.space.shape

        def work(scan: int) -> dict[str, np.ndarray]:
            if not self.inverses.has(scan):  # A time limit left it out.
                return {}
            inputs = (self._inputs(Cut(grid(shape), shape), scan, atlas) for atlas in range(len(self.job.atlases)))
            return {
                f"change{atlas}": self._whole(*pair)[0].numpy().astype(np.float16) for atlas, pair in enumerate(inputs)
            }

        cost = SECONDS_TO_CHANGE_A_VOXEL * self.job.voxels * len(self.job.atlases)
        return self.job.each("restyling", self.inverses.scans, work, cost)


def pick_both(first: Each, second: Each, rng: np.random.Generator) -> int:
    return next(int(scan) for scan in rng.permutation(first.scans) if first.has(scan) and second.has(scan))


def synthesised(job: Job, patches: Patches, warps: Each, changes: Each) -> Examples:
    """(A + ψⱼ) ∘ φᵢ, with i and j independent or equal. Half the examples are rand-aug's, if that is on."""
    settings, random = job.settings.brainstorm, randomly_warped(patches)

    def example(rng: np.random.Generator) -> Example:
        if settings.rand_aug and rng.integers(2):
            return random(rng)
        shape = appearance = pick_both(warps, changes, rng)
        if settings.sampling == "independent":
            appearance = changes.pick(rng)
        atlas, cut = job.atlases.pick(rng), patches.draw(rng)
        in_atlas = cut.through(warps.read(shape, f"field{atlas}"))
        image = in_atlas.image(job.atlases.images[atlas])
        change = in_atlas.image(changes.read(appearance, f"change{atlas}"))
        image = tf.where(image > 0, tf.maximum(image + change, 1e-3), 0.0)
        return patches.example(rng, cut, image, in_atlas.taught(job.atlases, atlas))

    return example


def stages(job: Job) -> Iterator[Stage]:
    forward, inverse, segmenter = Registrar(job), Registrar(job, prefix="inverse-", inverse=True), Segmenter(job)
    warps, inverses = forward.propagate(1), inverse.propagate(1)
    appearance = Appearance(job, segmenter.patches, warps, inverses)
    changes = appearance.changes()
    yield from (forward.fit(0), inverse.fit(0), warps, inverses, appearance.fit(), changes)
    yield segmenter.fit_once(synthesised(job, segmenter.patches, warps, changes))
