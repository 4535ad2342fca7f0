"""Patches around a lesion, for the inner loss."""

import numpy as np
from scipy import ndimage

from styleseg.inference.tensors import Atlases
from styleseg.methods.parts.patches import Cut, Patches

import tensorflow as tf


def at_edge(mask: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """A voxel at the lesion's edge, where a patch holds both it and the anatomy that it disturbs."""
    coarse = np.asarray(mask[::4, ::4, ::4]) > 0
    edge = np.argwhere(coarse & ~ndimage.binary_erosion(coarse))
    return 4.0 * rng.choice(edge) if edge.size else None


class LesionPatches(Patches):
    """Patches for the inner loss."""

    def __init__(self, atlases: Atlases) -> None:
        super().__init__(atlases, atlases.trained.settings.lesions.meta_patch)
        tissue = np.float32(self.trained.images[0][self.trained.classes[0] > 0])
        self._mean, self._deviation = float(tissue.mean()), float(tissue.std())

    def filled(self, image: tf.Tensor, lesion: tf.Tensor, fill: float) -> tf.Tensor:
        return tf.where(lesion > 0, self._mean + fill * self._deviation, image)

    def inner(self, rng: np.random.Generator, t1: np.ndarray, mask: np.ndarray, fill: float) -> tuple[dict, Cut]:
        """A patient's patch with and without its lesion filled, beside a patch of the atlas."""
        cut, other, atlas = self.draw(rng, centre=at_edge(mask, rng)), self.draw(rng), self.atlases.pick(rng)
        lesioned, lesion = cut.image(t1)[..., :1], tf.cast(cut.image(mask) > 0.5, tf.float32)
        healthy = self.example(
            rng, other, other.image(self.atlases.images[atlas]), other.classes(self.atlases.classes[atlas])
        )
        batch = {"image": lesioned, "filled": self.filled(lesioned, lesion, fill), "lesion": lesion, "healthy": healthy}
        return batch | self.prior(cut, rng), cut
