"""Anatomy and lesions from separately labelled sets: pretraining, meta co-training and joint training."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from network import meta
from network.filters import resize
from network.joint import JointNet
from styleseg.engine.job import Job
from styleseg.engine.learner import Learner
from styleseg.engine.segmenter import PatchLoss, seconds_a_voxel, unet_arguments
from styleseg.engine.stages import Each, Example, Examples, Fit, Stage
from styleseg.inference.lesions import LesionPatches, LesionSegmentation
from styleseg.inference.patches import Cut, Patches
from styleseg.methods.supervised import labelled_patch

import keras
import tensorflow as tf


def stages(job: Job) -> Iterator[Stage]:
    for index in range(1, job.settings.folds + 1):
        fold = Fold(job, index)
        yield from (fold.pretrain_anatomy(), fold.pretrain_lesion(), fold.cotrain())
        yield (labels := fold.label_patients())
        yield fold.train_jointly(labels)


class Fold:
    """One model. With several folds, each leaves out another share of the patients."""

    def __init__(self, job: Job, index: int) -> None:
        assert job.patients is not None
        self.job, self.settings, self.index, self.patients = job, job.settings, index, job.patients
        everyone = list(range(len(job.patients)))
        self.members = [patient for patient in everyone if patient % self.settings.folds != index - 1] or everyone
        flair = unet_arguments(self.settings, 2) | {"prior": False}
        self.model = JointNet(unet_arguments(self.settings, len(job.run.table)), flair)
        self.patches, self.small = Patches(job.run, job.atlases), LesionPatches(job.run, job.atlases)

    def _fit(
        self, name: str, variables: Sequence[keras.Variable], loss: Callable, examples: Examples, meta_step: bool
    ) -> Fit:
        settings, name = self.settings, f"{name} {self.index}"
        # The meta stages fine-tune, which Muon's steps of fixed size are too coarse for.
        optimizer = "adam" if meta_step else settings.optimizer
        learner = Learner(
            name, self.model, loss, optimizer, self.job.cluster, variables, saved_as=f"joint-{self.index}"
        )
        voxels = 12 * math.prod(self.small.shape) if meta_step else math.prod(self.patches.shape)
        steps, rate = (
            (settings.meta_steps, settings.meta_rate) if meta_step else (settings.seg_steps, settings.seg_rate)
        )
        return Fit(
            name, learner, examples, steps, rate, voxels * seconds_a_voxel(settings), shown=name.startswith("co")
        )

    def pretrain_anatomy(self) -> Fit:
        def example(rng: np.random.Generator) -> Example:
            cut = self.patches.draw(rng)
            return self.patches.example(rng, cut, *labelled_patch(self.job, cut, rng))

        return self._fit(
            "anatomy", self.model.t1.trainable_variables, PatchLoss(self.model.t1, self.settings), example, False
        )

    def _flair(self, rng: np.random.Generator, cut: Cut, patient: int) -> tuple[tf.Tensor, tf.Tensor]:
        """A FLAIR patch and its lesion's share of each voxel, as another scanner and another tumour might look."""
        image, lesion = cut.image(self.patients.image(patient))[..., 1:], cut.image(self.patients.classes(patient))
        if self.settings.shade:
            contrast = np.exp(rng.normal(0, 0.2)) * (1 + lesion * rng.uniform(-0.4, 0.3))
            image = tf.where(image > 0, tf.maximum(0.45 + (image - 0.45) * contrast, 0.02), 0.0)
            thick = [
                side // (rng.choice([1, 1, 2, 4]) if axis == 2 else 1) for axis, side in enumerate(image.shape[1:4])
            ]
            image = resize(resize(image, thick), image.shape[1:4])
        return image, lesion

    def pretrain_lesion(self) -> Fit:
        def example(rng: np.random.Generator) -> Example:
            patient = int(rng.choice(self.members))
            centre = self.small.near(self.patients.classes(patient), rng) if rng.random() < 0.6 else None
            cut = self.patches.draw(rng, 4.0, centre)
            image, lesion = self._flair(rng, cut, patient)
            return {"image": self.patches.shade(image, rng), "classes": tf.cast(lesion > 0.5, tf.int32)}

        return self._fit(
            "lesion", self.model.flair.trainable_variables, PatchLoss(self.model.flair, self.settings), example, False
        )

    def cotrain(self) -> Fit:
        """Real lesions, pasted into healthy scans whose true anatomy is known."""
        t1 = self.model.t1

        def example(rng: np.random.Generator) -> Example:
            patient = int(rng.choice(self.members))
            mask = self.patients.classes(patient)
            source, cut = self.small.draw(rng, centre=self.small.near(mask, rng)), self.small.draw(rng)
            healthy = self.small.example(rng, cut, *labelled_patch(self.job, cut, rng))
            lesion = tf.cast((source.image(mask) > 0.5) & (healthy["classes"] > 0), tf.float32)
            pasted = tf.where(lesion > 0, source.image(self.patients.image(patient))[..., :1], healthy["image"])
            batch = {"healthy": healthy["image"], "lesioned": pasted, "lesion": lesion}
            batch["filled"] = self.small.filled(pasted, lesion, float(rng.choice(meta.FILLS)))
            return (
                healthy
                | batch
                | {"image": pasted}
                | ({"healthy_prior": healthy["prior"]} if "prior" in healthy else {})
            )

        def loss(batch: Example) -> tf.Tensor:
            prior = [batch["prior"]] if "prior" in batch else []

            def outer() -> tf.Tensor:
                answers = (meta.anatomy(t1, batch[key], prior) for key in ("lesioned", "filled", "healthy"))
                return -tf.add_n([meta.supervised_dice(t1, answer, batch["classes"]) for answer in answers])

            return meta.after_one_step(t1.trainable_variables, lambda: meta.inner_loss(t1, batch), outer)

        return self._fit("co-training", t1.trainable_variables, loss, example, True)

    def label_patients(self) -> Each:
        """Model-labelled anatomy from the adapted T1 branch, under the true lesion."""
        job, lock = self.job, threading.Lock()
        made: list[LesionSegmentation] = []

        def work(patient: int) -> dict[str, np.ndarray]:
            image, mask = self.patients.image(patient), self.patients.classes(patient) > 0
            with lock:  # There is one copy to adapt. It is made here, outside the strategy, to belong to this worker.
                made[:] = made or [LesionSegmentation(job.run, job.atlases, [self.model])]
                made[0].adapt(self.model, image, mask)
                classes = made[0].t1(image[..., 0])[0]
            return {"classes": np.where(mask, len(job.run.table) - 1, classes).astype(job.run.table.dtype)}

        cost = (job.voxels / 3 + 3 * self.settings.adapt_steps * math.prod(self.small.shape)) * seconds_a_voxel(
            self.settings
        )
        return job.each(f"labelling {self.index}", self.members[: self.settings.pool], work, cost)

    def train_jointly(self, labels: Each) -> Fit:
        """The FLAIR branch stays frozen."""
        model = self.model

        def example(rng: np.random.Generator) -> Example:
            patient = labels.pick(rng)
            fill = float(rng.choice(meta.FILLS))
            batch, cut = self.small.inner(rng, self.patients.image(patient), self.patients.classes(patient), fill)
            both = tf.concat([batch["lesioned"], self._flair(rng, cut, patient)[0]], -1)
            return batch | {"both": both, "joint_classes": cut.classes(labels.read(patient, "classes"))}

        def loss(batch: Example) -> tf.Tensor:
            prior, own_prior = ([batch[key]] if key in batch else [] for key in ("prior", "healthy_prior"))

            def outer() -> tf.Tensor:
                joint = meta.supervised_dice(
                    model.t1, tf.nn.softmax(model([batch["both"], *prior])), batch["joint_classes"]
                )
                # The healthy term keeps the T1 branch from drifting after its own labels.
                return -joint - meta.supervised_dice(
                    model.t1, meta.anatomy(model.t1, batch["healthy"], own_prior), batch["classes"]
                )

            return meta.after_one_step(model.t1.trainable_variables, lambda: meta.inner_loss(model.t1, batch), outer)

        frozen = {id(variable) for variable in model.flair.variables}
        return self._fit("joint", [v for v in model.trainable_variables if id(v) not in frozen], loss, example, True)
