"""The stages that train and apply the U-Net."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from data_util.geometry.pieces import largest_pieces
from network.fused import fused_loss
from network.losses import segmentation_loss
from network.segmenting import Segmenting
from network.unet import UNet
from network.warp import grid
from styleseg.engine.stages import Each, Example, Examples, Fit
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import agreement
from styleseg.methods.parts.calibration import volume_offsets
from styleseg.methods.parts.gallery import gallery
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut, Patches
from styleseg.methods.parts.trust import Teachers
from styleseg.methods.parts.weak_labels import fuse, snap_to_edges
from styleseg.run.folder import inherited_model, stage_model
from styleseg.run.labelled import UNKNOWN
from styleseg.run.settings import Settings

import tensorflow as tf

# Guesses for two CPU cores. The clock corrects them as it goes.
SECONDS_A_CHANNEL_PAIR = 1.7e-9  # of one convolution at one voxel, forward and back
SECONDS_TO_FUSE_A_VOXEL = 3e-7
SECONDS_A_PATCH = 0.02  # whatever its size
NARROWEST = 16  # channels, below which a layer runs no faster
BFLOAT16_SHARE = 0.7  # of a step's time in float32


def phase_name(iteration: int) -> str:
    return f"segmentation {iteration}"


def unet_arguments(settings: Settings, outputs: int, slice_axis: int | None = None) -> dict[str, Any]:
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


def seconds_a_voxel(settings: Settings, sliced: bool = False) -> float:
    """A guess at one pass forward and back."""
    pairs, axes = 0.0, 2 if sliced else 3
    for level, (width, depth) in enumerate(zip(settings.seg_widths, settings.seg_depths, strict=True)):
        convolutions = (depth + 2) / (3 if sliced and level < settings.seg_flat else 1)
        pairs += convolutions * max(width, NARROWEST) ** 2 / 2 ** (axes * level)
    return SECONDS_A_CHANNEL_PAIR * pairs / settings.seg_block**axes


def precision_share(model: UNet) -> float:
    return BFLOAT16_SHARE if model.compute_dtype == "bfloat16" else 1.0


class PatchLoss:
    """V2's eq. 10: L_d on a batch's "image", plus λ·L_cgd on its "real" scan if it has one."""

    def __init__(self, model: Segmenting, settings: Settings) -> None:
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
        self.job, self.settings, self.patches = job, job.settings, Patches(job.run, job.atlases)
        self.model = UNet(**unet_arguments(job.settings, len(job.run.table), job.run.space.slice_axis))
        self.learner = job.learner("segmenter", self.model, PatchLoss(self.model, job.settings))
        self._pace = seconds_a_voxel(job.settings, job.run.space.slice_axis is not None)
        swap, stagger = job.run.table.swap, job.settings.stagger
        self._segment = self._teacher = Segmentation(self.model, job.atlases, swap, stagger=stagger)
        if job.settings.generosity:  # What the network doubts it calls background, and would so teach itself.
            self._teacher = Segmentation(self.model, job.atlases, swap, job.settings.generosity, stagger)

    def fit(self, iteration: int, examples: Examples, with_real: bool = False) -> Fit:
        """Without a real scan beside each example, it takes twice the steps, and so sees as many patches."""
        settings = self.settings
        patches_a_step = 2 if with_real else 1
        steps = 2 * settings.seg_steps // patches_a_step
        cost = patches_a_step * (math.prod(self.patches.shape) * self._pace + SECONDS_A_PATCH)
        cost *= precision_share(self.model)
        name, rate, finish = phase_name(iteration), self._rate(iteration), partial(self._finish, iteration)
        return Fit(name, self.learner, examples, steps, rate, cost, show=gallery(self.job, examples), finish=finish)

    def lesson(self, iteration: int, lesson: int, examples: Examples) -> Fit:
        """One of the `lessons` of a phase with real scans, from 1. The last bears the phase's name."""
        settings, phase = self.settings, self.fit(iteration, examples, with_real=True)
        earlier = max(iteration - settings.cgd_from, 0) * (settings.lessons - 1) + lesson - 1
        rate = self._rate(iteration + earlier)
        part = replace(phase, steps=math.ceil(phase.steps / settings.lessons), rate=rate)
        if lesson == settings.lessons:
            return part
        return replace(part, name=f"{phase.name}.{lesson}", show=None, finish=self.calibrate)

    def _rate(self, round_: int) -> float:
        """Each later round starts from a trained network, and needs less of a shake."""
        return self.settings.seg_rate / (math.sqrt(round_) if self.settings.decay else 1)

    def _finish(self, iteration: int) -> None:
        self.calibrate()
        run, share = self.job.run, self.settings.kept_share
        if share and (iteration > 1 or run.record.ancestry):
            inherited = inherited_model(self.learner.saved_as)
            earlier = run.load_model(stage_model(phase_name(iteration - 1)) if iteration > 1 else inherited)
            pairs = zip(earlier.get_weights(), self.model.get_weights(), strict=True)
            self.model.set_weights([share * old + (1 - share) * new for old, new in pairs])

    def calibrate(self) -> None:
        if not self.settings.calibrate:
            return
        run, bias = self.job.run, self.model.head.bias
        count, learned = len(run.split.atlases), bias.numpy()
        known = run.array("known") if run.has_array("known") else None
        answers = [self._segment.up_to_the_head(image) for image in run.array("images")[:count]]

        def counts(maps: Iterable[np.ndarray]) -> np.ndarray:
            masked = (classes if known is None else classes[known[at] > 0] for at, classes in enumerate(maps))
            return np.sum([np.bincount(classes.ravel(), minlength=len(run.table)) for classes in masked], axis=0)

        def volumes(offsets: np.ndarray) -> np.ndarray:
            bias.assign(learned + offsets)
            return counts(self._whole(answer()[0]) for answer in answers)

        offsets = volume_offsets(volumes, counts(run.array("classes")[:count]))
        bias.assign(learned + self.settings.calibrated_share * offsets)

    def _whole(self, classes: np.ndarray) -> np.ndarray:
        return largest_pieces(classes, self.job.atlases.pieces) if self.settings.drop_strays else classes

    def fit_once(self, examples: Examples) -> Fit:
        """For a method without iterations: as many patches as the default method sees in all of its."""
        once = self.fit(1, examples)
        return replace(once, steps=self.settings.iterations * once.steps)

    def label(self, iteration: int | str, warps: Each, before: Teachers | None = None) -> Teachers:
        """Weak labels, as "classes": the U-Net's, with the warped atlases' votes where it is unsure.

        Their "trust" is the Dice between the two, and their "steadiness" that with the labels `before`.
        """
        job, settings, shape = self.job, self.settings, self.job.run.space.shape

        def work(scan: int) -> dict[str, np.ndarray]:
            image = job.cohort.image(scan)
            answers = self._teacher.both_ways(image)
            votes: list[tuple[np.ndarray, Any]] = [(classes, margin / len(answers)) for classes, margin in answers]
            agreements = []
            if warps.has(scan):
                for index in (atlases := job.atlases_for(scan)):
                    classes = job.atlases.classes[index]
                    warped = Cut(grid(shape), shape).through(warps.read(scan, f"field{index}")).classes(classes)
                    votes.append((warped[0, ..., 0].numpy(), settings.fusion_weight / len(atlases)))
                    agreements.append(agreement(votes[0][0], votes[-1][0], len(job.run.table)))
            fused = self._whole(fuse(votes).astype(job.run.table.dtype))
            if settings.snap:
                fused = snap_to_edges(fused, image, job.run.space.slice_axis)
            earlier = before.read(scan, "classes") if before and before.stage.has(scan) else None
            steadiness = 0.0 if earlier is None else agreement(fused, earlier, len(job.run.table))
            trust = max(agreements, default=0.0)
            return {"classes": fused, "trust": np.array([trust]), "steadiness": np.array([steadiness])}

        passes = 1 if job.run.table.swap is None else 2
        forward = self._pace / 3
        cost = job.voxels * (passes * forward + SECONDS_TO_FUSE_A_VOXEL)
        return Teachers(job.each(f"labelling {iteration}", job.pool, work, cost), settings.only_trusted)
