"""The stages that train and apply the U-Net."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from data_util.geometry.compartments import Compartments
from data_util.geometry.components import largest_components
from data_util.labels.fusion import fuse, snap_to_edges, with_shrunken_restored
from network.fused import fused_loss
from network.losses import segmentation_loss
from network.segmenting import Segmenting
from network.unet import UNet
from network.warp import grid
from styleseg.engine.stages import Each, Example, Examples, Fit
from styleseg.inference.open_ends import of_all_labels, of_the_weakest
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import mean_dice, overlaps
from styleseg.methods.costs import A_LABELLED_VOXEL
from styleseg.methods.parts.gallery import gallery
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.lost_structures import recovered
from styleseg.methods.parts.patches import Cut, Patches
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.methods.parts.rounds import Round
from styleseg.methods.parts.volume_correction import calibrate
from styleseg.run.folder import inherited_model, stage_model
from styleseg.run.labelled import UNKNOWN
from styleseg.run.settings import Networks, SegmentationLoss

import tensorflow as tf


def phase_name(iteration: int | str) -> str:
    return f"segmentation {iteration}"


def unet_arguments(settings: Networks, outputs: int, slice_axis: int | None = None) -> dict[str, Any]:
    return {
        "outputs": outputs,
        "widths": list(settings.seg_widths),
        "depths": list(settings.seg_depths),
        "block": settings.seg_block,
        "norm": settings.norm,
        "dropout": settings.dropout,
        "prior": settings.prior,
        "planar": settings.planar,
        "slice_axis": slice_axis,
        "flat": settings.seg_flat,
        "published": settings.published_networks,
    }


class PatchLoss:
    """V2's eq. 10: L_d on a batch's "image", plus λ·L_cgd on its "real" scan if it has one."""

    def __init__(self, model: Segmenting, settings: SegmentationLoss) -> None:
        self.model, self.settings, self._score = model, settings, fused_loss(self._of_logits)

    def _of_logits(self, logits: tf.Tensor, classes: tf.Tensor, confidence: tf.Tensor) -> tf.Tensor:
        confidence = tf.where(classes == UNKNOWN, 0.0, confidence)
        return segmentation_loss(logits, tf.maximum(classes, 0), confidence, self.settings.cross_entropy)

    def __call__(self, batch: Example) -> tf.Tensor:
        logits = self.model([batch[key] for key in ("image", "prior") if key in batch], training=True)
        confidence = batch.get("confidence", tf.ones_like(batch["classes"], tf.float32))
        loss = self._score(logits, self.model.arrange(batch["classes"]), self.model.arrange(confidence))
        return loss + self.settings.cgd_weight * self(batch["real"]) if "real" in batch else loss


class Segmenter:
    def __init__(self, job: Job) -> None:
        run, settings = job.run, job.settings
        self.job, self.patches = job, Patches(job.atlases)
        self.model = UNet(
            channels=run.space.channels, **unet_arguments(settings.networks, len(run.table), run.space.slice_axis)
        )
        self.learner = job.learner("segmenter", self.model, PatchLoss(self.model, settings.loss))
        self._plain = self._biased = Segmentation(self.model, job.atlases, run.table.swap)
        if settings.volumes.background_bias:
            self._biased = Segmentation(self.model, job.atlases, run.table.swap, settings.volumes.background_bias)

    def fit(self, round_: Round, examples: Examples) -> Fit:
        cost, name = (
            self.job.patch_seconds(self.patches.shape) * (2 if round_.with_real else 1),
            phase_name(round_.name),
        )
        show, finish = gallery(self.job, examples), partial(self._finish, round_)
        return Fit(name, self.learner, examples, round_.steps, round_.rate, cost, show=show, finish=finish)

    def fit_once(self, examples: Examples) -> Fit:
        """For a method without iterations: as many patches as the default method sees in all of its."""
        schedule = self.job.settings.schedule
        return self.fit(Round(1, "1", 2 * schedule.iterations * schedule.seg_steps, schedule.seg_rate), examples)

    def _finish(self, round_: Round) -> None:
        """Correct the volumes. At an iteration's end, average the weights with those that it started from."""
        run, share, iteration = self.job.run, self.job.settings.schedule.weight_averaging, round_.iteration
        if run.settings.volumes.calibration:
            calibrate(self.job.trained, len(run.split.atlases), self._plain, self.model.head.bias, self._cleaned)
        if share and round_.name == str(iteration) and (iteration > 1 or run.record.ancestry):
            inherited = inherited_model(self.learner.saved_as)
            earlier = run.load_model(stage_model(phase_name(iteration - 1)) if iteration > 1 else inherited)
            pairs = zip(earlier.get_weights(), self.model.get_weights(), strict=True)
            self.model.set_weights([share * old + (1 - share) * new for old, new in pairs])

    def _cleaned(self, classes: np.ndarray) -> np.ndarray:
        is_wanted = self.job.settings.inference.largest_components
        return largest_components(classes, self.job.atlases.components) if is_wanted else classes

    @cached_property
    def _compartments(self) -> Compartments:
        trained, space = self.job.trained, self.job.run.space
        return Compartments.of_atlas(
            trained.classes[0], trained.images[0], space.spacing, space.slice_axis, len(trained.table)
        )

    def _improved(self, fused: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Pseudo-labels without stray parts, and with their borders on the image's edges."""
        trained, settings, classes = self.job.trained, self.job.settings.pseudo_labels, self._cleaned(fused)
        if settings.fill_to_edges:
            classes = self._cleaned(self._compartments(classes, image))
        if settings.snap:
            classes = snap_to_edges(classes, image, trained.space.slice_axis)
        return with_shrunken_restored(classes, fused, self._compartments.unmoved) if settings.fill_to_edges else classes

    def label(self, name: str, warps: Each) -> PseudoLabels:
        """The U-Net's classes, with the warped atlases' votes where it is unsure. Their Dice is the quality."""
        job, settings, shape = self.job, self.job.settings.pseudo_labels, self.job.run.space.shape
        # Strict only at an iteration's end. In every round, that would erode the organ.
        certainty = of_the_weakest if name.isdigit() else of_all_labels

        def work(scan: int) -> dict[str, np.ndarray]:
            image = job.cohort.image(scan)
            answers = self._biased.both_ways(image)
            votes: list[tuple[np.ndarray, Any]] = [(classes, margin / len(answers)) for classes, margin in answers]
            atlases, quality = job.atlases_for(scan) if warps.has(scan) else [], 0.0
            agreeing = np.zeros(len(job.run.table) - 1)
            for index in atlases:
                cut = Cut(grid(shape), shape).through(warps.read(scan, f"field{index}"))
                warped = cut.classes(job.atlases.classes[index])[0, ..., 0].numpy()
                votes.append((warped, settings.fusion_weight / len(atlases)))
                dice = overlaps(answers[0][0], warped, len(job.run.table))
                quality, agreeing = max(quality, mean_dice(dice)), np.fmax(agreeing, dice)
            fused = fuse(votes).astype(job.run.table.dtype)
            fused = job.atlases.open_ends.cleared(fused, answers[0], image, certainty)
            return {"classes": self._improved(fused, image), "quality": np.array([quality]), "agreeing": agreeing}

        labels = job.labelling(f"labelling {name}", work, job.voxels * A_LABELLED_VOXEL, settings.select_scans)
        recover = partial(recovered, job.trained, job.cohort.image) if settings.fill_to_edges else None
        return replace(labels, recover=recover)
