"""Segment a patient: find the lesion, adapt a copy of the T1 branch to it, and fuse the branches."""

import functools
from collections.abc import Sequence

import numpy as np

from network.precision import precision
from styleseg.inference.predictor import Predictor
from styleseg.inference.segment import Segmentation
from styleseg.inference.tensors import Atlases
from styleseg.methods.lesions.cleaning import cleaner, majority, near_the_atlas
from styleseg.methods.lesions.joint import JointNet
from styleseg.methods.lesions.meta import FILLS, inner_loss
from styleseg.methods.lesions.patches import LesionPatches

import keras
import tensorflow as tf

ADAPT_RATE = 1e-4
TYPICAL_PATIENTS = 5  # Few, because adapting the network to each patient is slow.


class LesionSegmentation:
    """Votes over `models`, one a fold, and over fills. Only a private copy is ever adapted."""

    def __init__(self, atlases: Atlases, models: Sequence[JointNet]) -> None:
        trained = atlases.trained
        self.settings, self.models, self.lesion = trained.settings.lesions, models, len(trained.table) - 1
        self.patches, self._atlas = LesionPatches(atlases), trained.classes[0]
        # Adaptation has no loss scaling, so in float16 its small gradients would round to zero.
        with precision("float32" if models[0].compute_dtype == "float16" else models[0].dtype_policy.name):
            self.copy = copy = JointNet.from_config(models[0].get_config())
        self.t1, self.flair, self.joint = (Segmentation(model, atlases) for model in (copy.t1, copy.flair, copy))
        self._optimizer = keras.optimizers.Adam(ADAPT_RATE)
        self._optimizer.build(copy.t1.trainable_variables)
        self._fresh = [variable.numpy() for variable in self._optimizer.variables]
        self._step = tf.function(self._descend, autograph=False)
        self._clean = cleaner(trained)

    def _descend(self, batch: dict[str, tf.Tensor]) -> None:
        with tf.GradientTape() as tape:
            loss = inner_loss(self.copy.t1, batch)
        variables = self.copy.t1.trainable_variables
        self._optimizer.apply(tape.gradient(loss, variables), variables)

    def adapt(self, model: JointNet, image: np.ndarray, mask: np.ndarray, fill: float | None = None) -> None:
        """Set the copy to `model` after the inner steps on this patient. With no `fill`, each step draws one."""
        self.copy.set_weights(model.get_weights())
        self._optimizer.set_weights(self._fresh)
        rng, t1, mask = np.random.default_rng(0), np.ascontiguousarray(image[..., 0]), mask.astype(np.uint8)
        if not mask.any():
            return
        for _ in range(self.settings.adapt_steps):
            self._step(self.patches.inner(rng, t1, mask, fill or float(rng.choice(FILLS)))[0])

    def __call__(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Segmentation`, for a patient's channels. A T1 alone gets its anatomy, and no lesion."""
        answers = []
        for model in self.models:
            self.copy.set_weights(model.get_weights())
            if image.ndim == 3:
                answers.append(self.t1(image))
                continue
            found, certainty = self.flair(image[..., 1:])
            mask = self._clean(found > 0, certainty)
            for fill in FILLS[: self.settings.fills] or [None]:
                self.adapt(model, image, mask, fill)
                classes, margin = self.joint(image)
                lesion = self._clean(classes == self.lesion, margin)
                classes = np.where(classes == self.lesion, self.t1(image[..., 0])[0], classes)
                answers.append((np.where(lesion, np.uint16(self.lesion), classes), margin))
        classes, margin = majority(answers, self.lesion + 1)
        return near_the_atlas(classes, self._atlas), margin


class LesionPredictor(Predictor):
    extra_classes = ("lesion",)
    atlas_count = None  # Adaptation draws on all.

    @property
    def typical_scans(self) -> int:
        return TYPICAL_PATIENTS

    @functools.cached_property
    def segmentation(self) -> LesionSegmentation:
        return LesionSegmentation(self.atlases, [self.trained.network(name) for name in self.trained.network_names])
