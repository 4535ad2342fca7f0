"""Anatomy and lesions from separately labelled sets: pretraining, meta co-training and joint training."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from network.unet import UNet
from styleseg.engine.learner import Learner
from styleseg.engine.stages import Each, Example, Examples, Fit, Stage
from styleseg.inference.segment import Segmentation
from styleseg.methods.costs import A_LABELLED_VOXEL
from styleseg.methods.lesions import meta
from styleseg.methods.lesions.border import border_offset
from styleseg.methods.lesions.cleaning import cleaner
from styleseg.methods.lesions.flair_examples import FlairPatches
from styleseg.methods.lesions.joint import JointNet
from styleseg.methods.lesions.pasting import pushed_aside, with_oedema
from styleseg.methods.lesions.patches import LesionPatches, at_edge
from styleseg.methods.lesions.predictor import LesionSegmentation
from styleseg.methods.parts.gallery import gallery
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Patches
from styleseg.methods.parts.segmenter import PatchLoss, unet_arguments
from styleseg.methods.supervised import labelled_patch

import keras
import tensorflow as tf

META_PASSES = 10  # A step through the inner step costs about as much as this many plain ones.
FAST_LESION_TIMES = 2  # the anatomy's steps. With fewer, the FLAIR branch is little more than a threshold
HEALTHY_SHARE, PASTE_RATE_SHARE = 0.3, 0.2  # of the examples, and of pretraining's rate

Loss = Callable[[Example], tf.Tensor]


def stages(job: Job) -> Iterator[Stage]:
    for index in range(1, job.settings.lesions.folds + 1):
        fold = Fold(job, index)
        yield from (fold.pretrain_anatomy(), fold.pretrain_lesion())
        if job.settings.lesions.paste_steps:
            yield fold.train_on_pasted()
        yield fold.cotrain()
        yield (labels := fold.label_patients())
        yield fold.train_jointly(labels)


class Fold:
    """One model. With several folds, each leaves out another share of the patients."""

    def __init__(self, job: Job, index: int) -> None:
        assert job.extra is not None
        self.job, self.settings, self.index, self.patients = job, job.settings.lesions, index, job.extra
        self.schedule, networks = job.settings.schedule, job.settings.networks
        everyone = list(range(len(job.extra)))
        self.members = [patient for patient in everyone if patient % self.settings.folds != index - 1] or everyone
        flair = unet_arguments(networks, 2) | {"prior": False, "channels": job.extra.image(0).shape[-1] - 1}
        self.model = JointNet(unet_arguments(networks, len(job.run.table)), flair)
        self.patches, self.lesioned = Patches(job.atlases), LesionPatches(job.atlases)
        self._anatomy_loss = PatchLoss(self.model.t1, job.settings.loss)

    def _learner(self, name: str, loss: Loss, optimizer: str, variables: Sequence[keras.Variable]) -> Learner:
        name, file = f"{name} {self.index}", f"joint-{self.index}"
        return Learner(name, self.model, loss, optimizer, self.job.cluster, variables, saved_as=file)

    def _pretrain(self, name: str, branch: UNet, examples: Examples) -> Fit:
        loss, cost = PatchLoss(branch, self.job.settings.loss), self.job.patch_seconds(self.patches.shape)
        learner = self._learner(name, loss, self.job.settings.engine.optimizer, branch.trainable_variables)
        return Fit(learner.name, learner, examples, self.schedule.seg_steps, self.schedule.seg_rate, cost)

    def _meta_train(self, name: str, variables: Sequence[keras.Variable], outer: Loss, examples: Examples) -> Fit:
        settings, t1 = self.settings, self.model.t1
        cost = META_PASSES * self.job.patch_seconds(self.lesioned.shape)

        def loss(batch: Example) -> tf.Tensor:
            return meta.after_one_step(t1.trainable_variables, lambda: meta.inner_loss(t1, batch), lambda: outer(batch))

        learner = self._learner(name, loss, "adam", variables)  # Muon's steps are too coarse to fine-tune.
        return Fit(learner.name, learner, examples, settings.meta_steps, settings.meta_rate, cost, "meta_patch")

    def pretrain_anatomy(self) -> Fit:
        def example(rng: np.random.Generator) -> Example:
            cut = self.patches.draw(rng)
            return self.patches.example(rng, cut, *labelled_patch(self.job, cut, rng))

        return self._pretrain("anatomy", self.model.t1, example)

    def pretrain_lesion(self) -> Fit:
        stage = self._pretrain("lesion", self.model.flair, FlairPatches(self.patches, self.patients, self.members))
        finish = self._calibrate_border if self.settings.calibrate_border else None
        return replace(
            stage, steps=stage.steps * (FAST_LESION_TIMES if self.job.settings.preset == "fast" else 1), finish=finish
        )

    def _calibrate_border(self) -> None:
        segment, bias = Segmentation(self.model.flair, self.job.atlases), self.model.flair.head.bias
        answers = (
            (*segment(self.patients.image(patient)[..., 1:]), self.patients.classes(patient))
            for patient in self.members[: self.schedule.pool]
        )
        bias.assign_add([0.0, border_offset(answers, cleaner(self.job.trained))])

    def _pasted(self, rng: np.random.Generator) -> Example:
        """A real lesion, in a healthy scan whose true anatomy is known. "healthy" is the same patch without it."""
        patches, settings, patient = self.lesioned, self.settings, int(rng.choice(self.members))
        mask = self.patients.classes(patient)
        source, cut = patches.draw(rng, centre=at_edge(mask, rng)), patches.draw(rng)
        shape, grown = tf.cast(source.image(mask) > 0.5, tf.float32), cut
        if settings.mass_effect:
            push = tf.constant(rng.uniform(0, settings.mass_effect) / self.job.run.space.spacing.mean(), tf.float32)
            grown = replace(cut, points=pushed_aside(cut.points, shape, push))
        healthy = patches.example(rng, cut, *labelled_patch(self.job, grown, rng))  # The prior stays where it was.
        lesion, around = shape * tf.cast(healthy["classes"] > 0, tf.float32), healthy["image"]
        if settings.oedema:
            around = with_oedema(around, lesion, tf.constant(rng.uniform(0, settings.oedema), tf.float32))
        pasted = tf.where(lesion > 0, source.image(self.patients.image(patient))[..., :1], around)
        filled = patches.filled(pasted, lesion, float(rng.choice(meta.FILLS)))
        batch = healthy | {"image": pasted, "filled": filled, "lesion": lesion, "healthy": healthy}
        # Under a lesion that has pushed the anatomy aside, there is none to learn.
        return batch | {"confidence": 1 - lesion} if settings.mass_effect else batch

    def train_on_pasted(self) -> Fit:
        """Co-training's outer loss alone, whose steps cost a tenth as much."""

        def example(rng: np.random.Generator) -> Example:
            if rng.random() < HEALTHY_SHARE:
                cut = self.lesioned.draw(rng)
                healthy = self.lesioned.example(rng, cut, *labelled_patch(self.job, cut, rng))
                return healthy | {"confidence": tf.ones_like(healthy["image"])}
            pasted = self._pasted(rng)
            inputs = {key: pasted[key] for key in ("image", "classes", "prior") if key in pasted}
            return inputs | {"confidence": 1 - pasted["lesion"]}  # What a lesion has replaced cannot be known.

        stage = self._pretrain("pasting", self.model.t1, example)
        return replace(stage, steps=self.settings.paste_steps, rate=PASTE_RATE_SHARE * stage.rate)

    def cotrain(self) -> Fit:
        def outer(batch: Example) -> tf.Tensor:
            versions = batch, batch | {"image": batch["filled"]}, batch["healthy"]
            return tf.add_n([self._anatomy_loss(version) for version in versions])

        stage = self._meta_train("co-training", self.model.t1.trainable_variables, outer, self._pasted)
        return replace(stage, show=gallery(self.job, self._pasted))

    @functools.cached_property
    def _adaptable(self) -> LesionSegmentation:
        """Made on first use, outside the strategy, so that it belongs to this worker."""
        return LesionSegmentation(self.job.atlases, [self.model])

    def label_patients(self) -> Each:
        """Model-labelled anatomy from the adapted T1 branch, under the true lesion."""
        job, lock = self.job, threading.Lock()

        def work(patient: int) -> dict[str, np.ndarray]:
            image, mask = self.patients.image(patient), self.patients.classes(patient) > 0
            with lock:  # There is one copy to adapt.
                self._adaptable.adapt(self.model, image, mask)
                classes = self._adaptable.t1(image[..., 0])[0]
            return {"classes": np.where(mask, len(job.run.table) - 1, classes).astype(job.run.table.dtype)}

        cost = job.voxels * A_LABELLED_VOXEL + self.settings.adapt_steps * job.patch_seconds(self.lesioned.shape)
        return job.each(f"labelling {self.index}", self.members[: self.schedule.pool], work, cost)

    def train_jointly(self, labels: Each) -> Fit:
        """The FLAIR branch stays frozen."""
        joint_loss = PatchLoss(self.model, self.job.settings.loss)

        def example(rng: np.random.Generator) -> Example:
            patient, fill = labels.pick(rng), float(rng.choice(meta.FILLS))
            image = self.patients.image(patient)
            batch, cut = self.lesioned.inner(rng, image, self.patients.classes(patient), fill)
            return batch | {"channels": cut.image(image), "classes": cut.classes(labels.read(patient, "classes"))}

        def outer(batch: Example) -> tf.Tensor:
            # The healthy term keeps the T1 branch from drifting after its own labels.
            return joint_loss(batch | {"image": batch["channels"]}) + self._anatomy_loss(batch["healthy"])

        frozen = {id(variable) for variable in self.model.flair.variables}
        variables = [variable for variable in self.model.trainable_variables if id(variable) not in frozen]
        return self._meta_train("joint", variables, outer, example)
