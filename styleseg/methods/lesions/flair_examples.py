"""Training examples for the lesion branch. A few patients must stand for every scanner and every tumour."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from data_util.geometry.intensity import DARKEST
from network.augment import spline
from network.filters import blur, resize
from network.warp import grid
from styleseg.engine.stages import Example
from styleseg.methods.lesions.patches import at_edge
from styleseg.methods.lesions.sequences import SPREAD, USUAL
from styleseg.methods.parts.patches import Cut, Patches
from styleseg.run.cohort import Cohort

import tensorflow as tf

STRENGTH = 4.0  # of the warps
AT_EDGE, PASTED = 0.35, 0.25  # shares of the examples; the others lie anywhere in the head
WITH_SMALL, MOST_SMALL = 0.5, 4  # the share of the examples that get small lesions, and the most in one
SMALL_RADII = 2.0, 6.0  # voxels
SMALL_LEVELS = 0.6, 0.95  # quantiles of a real lesion's brightness. A fainter speck looks like normal cortex
KEPT = 64  # patients whose lesion voxels stay in memory


class FlairPatches:
    """Draws from the `members` of `patients`."""

    def __init__(self, patches: Patches, patients: Cohort, members: Sequence[int]) -> None:
        self.patches, self.patients, self.members = patches, patients, members
        self._lesion = functools.lru_cache(KEPT)(self._measured)

    def _measured(self, patient: int) -> tuple[np.ndarray, np.ndarray]:
        """Every eighth voxel of a lesion, (n, 3), and their brightness in ascending order."""
        voxels = 2 * np.argwhere(self.patients.classes(patient)[::2, ::2, ::2] > 0)
        return voxels, np.sort(self.patients.image(patient)[(*voxels.T, 1)])

    def _cut(self, rng: np.random.Generator, lesioned: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """The FLAIR channels of a patch, and the lesion's share of each voxel."""
        patient = int(rng.choice(self.members))
        image, mask = self.patients.image(patient), self.patients.classes(patient)
        centre = at_edge(mask, rng) if lesioned else 4.0 * rng.choice(np.argwhere(image[::4, ::4, ::4, 0]))
        cut = self.patches.draw(rng, STRENGTH, centre)
        return cut.image(image)[..., 1:], cut.image(mask)

    def _small(self, rng: np.random.Generator) -> tuple[tf.Tensor, float]:
        """A real lesion's shape, shrunk and put anywhere in a patch; and a brightness for it."""
        patient, shape = int(rng.choice(self.members)), self.patches.shape
        mask, (voxels, levels) = self.patients.classes(patient), self._lesion(patient)
        if not voxels.size:
            return tf.zeros([1, *shape, 1]), 0.0
        radius = np.cbrt(8 * len(voxels) * 3 / (4 * np.pi))
        zoom = max(radius / np.exp(rng.uniform(*np.log(SMALL_RADII))), 1) * Rotation.random(rng=rng).as_matrix()
        points = (grid(shape).numpy() - rng.uniform(0, shape)) @ zoom + rng.choice(voxels)
        level = levels[int(rng.uniform(*SMALL_LEVELS) * len(levels))]
        return Cut(tf.constant(points, tf.float32), mask.shape).image(mask), float(level)

    def __call__(self, rng: np.random.Generator) -> Example:
        kind, strength = rng.random(), self.patches.settings.intensity_augmentation
        image, lesion = self._cut(rng, kind < AT_EDGE)
        if strength and kind > 1 - PASTED:
            source, shape = self._cut(rng, True)
            # Now and then on both sides, or a lesion across the midline would pass for normal.
            image, lesion = _pasted(image, lesion, shape, source[..., :1], 1.0, on_both_sides=rng.random() < 0.2)
        # A few large tumours would teach the network that nothing small is a lesion.
        for _ in range(rng.integers(MOST_SMALL) + 1 if strength and rng.random() < WITH_SMALL else 0):
            image, lesion = _pasted(image, lesion, *self._small(rng), 0.7)
        if strength:
            image = _varied(image, lesion, rng, strength)
        return {"image": image, "classes": tf.cast(lesion > 0.5, tf.int32)}


def _pasted(
    image: tf.Tensor, lesion: tf.Tensor, shape: tf.Tensor, look: tf.Tensor, sigma: float, on_both_sides: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """With a further lesion of this `shape` and brightness, whose border is blurred by `sigma` voxels."""
    shape *= tf.cast(image[..., :1] > 0, tf.float32)
    sides = np.array([1, on_both_sides], np.float32)[: image.shape[-1]]
    change = sides * blur(shape, sigma) * (look - image) * tf.cast(image > 0, tf.float32)
    return image + change, tf.maximum(lesion, shape)


def _varied(image: tf.Tensor, lesion: tf.Tensor, rng: np.random.Generator, strength: float) -> tf.Tensor:
    """Another contrast, bias, noise and slice thickness. The level hardly moves: it is what marks a faint lesion."""
    shape, channels = image.shape[1:4], image.shape[-1]
    own = lesion * np.array([1, 0], np.float32)[:channels]
    uneven = spline(rng.normal(0, 0.6, [1, 5, 5, 5, 1]).astype(np.float32), shape)  # as oedema fades in places
    contrast = tf.exp(strength * (rng.normal(0, 0.12) + own * (rng.uniform(-0.5, 0.5) + uneven)))
    bias = spline(rng.normal(0, 0.4 * SPREAD, [1, 4, 4, 4, channels]).astype(np.float32), shape)
    noise = rng.standard_normal(image.shape, np.float32) * rng.uniform(0, 0.2 * SPREAD)
    varied = USUAL + (image - USUAL) * contrast + strength * (bias + noise + rng.normal(0, 0.1 * SPREAD))
    thick = np.array(shape)
    thick[rng.choice([0, 1, 2, 2])] //= rng.choice([1, 1, 2, 4])
    return tf.where(image > 0, tf.maximum(resize(resize(varied, thick.tolist()), shape), DARKEST), 0.0)
