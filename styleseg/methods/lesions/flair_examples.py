"""Training examples for the lesion branch. A few patients must stand for every scanner and every tumour."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_util.geometry.intensity import DARKEST
from network.augment import spline
from network.filters import blur, resize
from styleseg.engine.stages import Example
from styleseg.methods.lesions.patches import at_edge
from styleseg.methods.lesions.sequences import SPREAD, USUAL
from styleseg.methods.parts.patches import Patches
from styleseg.run.cohort import Cohort

import tensorflow as tf

STRENGTH = 4.0  # of the warps
AT_EDGE, PASTED = 0.35, 0.25  # shares of the examples; the others lie anywhere in the head


@dataclass(frozen=True)
class FlairPatches:
    """Draws from the `members` of `patients`."""

    patches: Patches
    patients: Cohort
    members: Sequence[int]

    def _cut(self, rng: np.random.Generator, lesioned: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """The FLAIR channels of a patch, and the lesion's share of each voxel."""
        patient = int(rng.choice(self.members))
        image, mask = self.patients.image(patient), self.patients.classes(patient)
        centre = at_edge(mask, rng) if lesioned else 4.0 * rng.choice(np.argwhere(image[::4, ::4, ::4, 0]))
        cut = self.patches.draw(rng, STRENGTH, centre)
        return cut.image(image)[..., 1:], cut.image(mask)

    def __call__(self, rng: np.random.Generator) -> Example:
        kind, strength = rng.random(), self.patches.settings.intensity_augmentation
        image, lesion = self._cut(rng, kind < AT_EDGE)
        if strength and kind > 1 - PASTED:
            source, shape = self._cut(rng, True)
            shape *= tf.cast(image[..., :1] > 0, tf.float32)
            # Now and then on both sides, or a lesion across the midline would pass for normal.
            sides = np.array([1, rng.random() < 0.2], np.float32)[: image.shape[-1]]
            image += sides * blur(shape, 1.0) * (source[..., :1] - image) * tf.cast(image > 0, tf.float32)
            lesion = tf.maximum(lesion, shape)
        if strength:
            image = _varied(image, lesion, rng, strength)
        return {"image": image, "classes": tf.cast(lesion > 0.5, tf.int32)}


def _varied(image: tf.Tensor, lesion: tf.Tensor, rng: np.random.Generator, strength: float) -> tf.Tensor:
    """Another contrast, bias, noise and slice thickness. The level hardly moves: it is what marks a faint lesion."""
    shape, channels = image.shape[1:4], image.shape[-1]
    own = lesion * np.array([1, 0], np.float32)[:channels]
    contrast = tf.exp(strength * (rng.normal(0, 0.12) + own * rng.uniform(-0.5, 0.5)))
    bias = spline(rng.normal(0, 0.4 * SPREAD, [1, 4, 4, 4, channels]).astype(np.float32), shape)
    noise = rng.standard_normal(image.shape, np.float32) * rng.uniform(0, 0.2 * SPREAD)
    varied = USUAL + (image - USUAL) * contrast + strength * (bias + noise + rng.normal(0, 0.1 * SPREAD))
    thick = np.array(shape)
    thick[rng.choice([0, 1, 2, 2])] //= rng.choice([1, 1, 2, 4])
    return tf.where(image > 0, tf.maximum(resize(resize(varied, thick.tolist()), shape), DARKEST), 0.0)
