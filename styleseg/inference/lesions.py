"""Segment a patient: find the lesion, adapt a copy of the T1 branch to it, and fuse the branches."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from network.joint import JointNet
from network.meta import FILLS, inner_loss
from network.precision import precision
from styleseg.inference.patches import Cut, Patches
from styleseg.inference.segment import Segmentation
from styleseg.inference.tensors import Atlases
from styleseg.run import Run

import keras
import tensorflow as tf

ADAPT_RATE = 1e-4
SURE = 0.9  # a lead in probability
RIM = 4  # voxels


def at_edge(mask: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """A voxel at the lesion's edge, where a patch holds both it and the anatomy that it disturbs."""
    coarse = np.asarray(mask[::4, ::4, ::4]) > 0
    edge = np.argwhere(coarse & ~ndimage.binary_erosion(coarse))
    return 4.0 * rng.choice(edge) if edge.size else None


class LesionPatches(Patches):
    """Patches for the inner loss."""

    def __init__(self, run: Run, atlases: Atlases) -> None:
        super().__init__(run, atlases, run.settings.meta_patch)
        tissue = np.float32(run.array("images")[0][run.array("classes")[0] > 0])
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


def cleaned(mask: np.ndarray, margin: np.ndarray, voxel_ml: float, least_ml: float, least_share: float) -> np.ndarray:
    """Drop specks, and parts far smaller than the largest; fill what a slice encloses, such as a dark necrotic core.

    Parts are made of the voxels that the network is sure of, and then get their rims back. Bright cortex
    can be wide, and can touch a lesion, but is never certain. With both limits at 0, nothing changes.
    """
    if not (least_ml or least_share):
        return mask
    parts, count = ndimage.label(mask & (margin > SURE))
    sizes = np.bincount(parts[parts > 0], minlength=count + 1) * voxel_ml
    kept = (sizes > 0) & (sizes >= max(least_ml, least_share * sizes.max()))
    grown = ndimage.binary_dilation(kept[parts], iterations=RIM, mask=mask)
    result = grown.copy()
    for box in ndimage.find_objects(grown.astype(np.uint8)):
        for plane in ((0, 1), (0, 2), (1, 2)):
            result[box] |= ndimage.binary_fill_holes(grown[box], axes=plane)
    return result


def without_strays(classes: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Clear what lies far from the atlas's structure of its class. Leftover scalp is like no tissue, and gets any."""
    result, room = classes.copy(), max(atlas.shape) // 6  # More than a tumour pushes anything aside.
    for index, box in enumerate(ndimage.find_objects(atlas), start=1):
        if box:
            stray = classes == index
            stray[tuple(slice(max(side.start - room, 0), side.stop + room) for side in box)] = False
            result[stray] = 0
    return result


class LesionSegmentation:
    """Votes over `models`, one a fold, and over fills. Only a private copy is ever adapted."""

    def __init__(self, run: Run, atlases: Atlases, models: Sequence[JointNet]) -> None:
        self.settings, self.models, self.lesion = run.settings, models, len(run.table) - 1
        self.patches, self._atlas = LesionPatches(run, atlases), run.array("classes")[0]
        with precision(models[0].dtype_policy.name):
            self.copy = copy = JointNet.from_config(models[0].get_config())
        self.t1, self.flair, self.joint = (Segmentation(model, atlases) for model in (copy.t1, copy.flair, copy))
        self._optimizer = keras.optimizers.Adam(ADAPT_RATE)
        self._optimizer.build(copy.t1.trainable_variables)
        self._fresh = [variable.numpy() for variable in self._optimizer.variables]
        self._step = tf.function(self._descend, autograph=False)
        voxel_ml = abs(np.linalg.det(run.space.affine[:3, :3])) / 1000
        self._clean = functools.partial(
            cleaned, voxel_ml=voxel_ml, least_ml=self.settings.lesion_ml, least_share=self.settings.lesion_share
        )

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
        for _ in range(self.settings.adapt_steps * bool(mask.any())):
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
        return without_strays(classes, self._atlas), margin


def majority(answers: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The class with the most votes, and the mean margin of all voters, counting 0 for the losers."""
    if len(answers) == 1:
        return answers[0]
    votes = np.stack(
        [np.sum([classes == index for classes, _ in answers], axis=0, dtype=np.uint8) for index in range(count)]
    )
    winner = votes.argmax(axis=0).astype(np.uint16)
    return winner, np.mean([margin * (classes == winner) for classes, margin in answers], axis=0)
