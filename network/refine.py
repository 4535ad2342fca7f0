"""Improve one pair's field by gradient descent on the registration loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from network.filters import blur, resize, resize_field
from network.fused import compiled
from network.losses import folding, local_ncc, smoothness, weak_dice
from network.warp import compiled_vote, grid, reached, rescale, sample

import tensorflow as tf

APART = 1.8  # the aspect beyond which slices share no window
FLAT = 3e-4  # variance below which a window counts as empty, for intensities from 0 to 1


@dataclass(frozen=True)
class RegistrationLoss:
    """V2's eq. 9 with a weight for each term, and an optional penalty on folds.

    For thick slices, `extent` is the volumes' three sides in millimetres.
    """

    window: int
    smooth: float
    weak: float
    fold: float
    classes: int
    extent: tuple[float, ...] = ()

    def aspect(self, volume: tf.Tensor) -> np.ndarray:
        """The three sides of a volume's voxel, over the shortest."""
        spacing = np.divide(self.extent, volume.shape[1:4]) if self.extent else np.ones(3)
        return spacing / spacing.min()

    def similarity(self, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        thick = self.aspect(a) > APART
        # Within one slice, the window widens to keep about as many voxels.
        window = np.where(thick, 1, self.window + 2 * thick.any()).tolist()
        return local_ncc(a, b, window, FLAT * math.prod(window))

    def __call__(
        self, field: tf.Tensor, moving: tf.Tensor, fixed: tf.Tensor, labels: Sequence[tf.Tensor] = ()
    ) -> tf.Tensor:
        """`labels` is empty, or the moving image's labels on any grid and pseudo-labels on the field's."""
        warped = sample(moving, reached(field), in_a_loss=True)
        loss = self.smooth * smoothness(field, self.aspect(field) if self.extent else None)
        loss -= self.similarity(warped, fixed)
        if self.fold:
            loss += self.fold * folding(field)
        if labels:
            shape = field.shape[1:4]
            points = rescale(reached(field), shape, labels[0].shape[1:4])
            loss -= self.weak * weak_dice(labels[0], points, labels[1], self.classes)
        return loss


class Refiner:
    """Runs Adam on a blurred correction to the field, from coarse grids to fine ones."""

    def __init__(self, loss: RegistrationLoss, sigma: float = 1.3, rate: float = 0.5) -> None:
        self.loss, self.sigma, self.rate = loss, sigma, rate
        self._step = compiled(self._descend)

    def _descend(
        self, field: tf.Tensor, moments: list[tf.Tensor], count: tf.Tensor, rate: tf.Tensor, *data: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            tape.watch(field)
            loss = self.loss(field, data[0], data[1], data[2:])
        aspect = self.loss.aspect(field)
        gradient = blur(tape.gradient(loss, field), self.sigma / aspect) * float(field.shape.num_elements())
        mean = 0.8 * moments[0] + 0.2 * gradient
        square = 0.95 * moments[1] + 0.05 * gradient**2
        step = mean / (1 - 0.8**count) / (tf.sqrt(square / (1 - 0.95**count)) + 1e-2)
        return field - rate * blur(step, self.sigma / aspect) / np.float32(aspect), [mean, square]

    def __call__(
        self,
        field: tf.Tensor,
        moving: tf.Tensor,
        fixed: tf.Tensor,
        schedule: Sequence[tuple[tuple[int, ...], int]],
        labels: Sequence[tf.Tensor] = (),
    ) -> tf.Tensor:
        """Take each (grid shape, steps) of `schedule` in turn; the result lies on the last grid.

        `labels` is empty, or the moving image's labels and the fixed image's pseudo-labels.
        """
        for shape, steps in schedule:
            field = resize_field(field, shape)
            data = [resize(moving, shape), resize(fixed, shape)]
            if labels:
                data += [labels[0], shrink_labels(labels[1], shape)]
            moments = [tf.zeros_like(field)] * 2
            for step in range(steps):
                rate = self.rate * min(1.0, 2 * (1 - step / steps))
                field, moments = self._step(field, moments, tf.constant(step + 1.0), tf.constant(rate), *data)
        return field


def shrink_labels(labels: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    """Classes, (1, x, y, z, 1), on another grid over the same extent."""
    return compiled_vote(labels, rescale(grid(shape), shape, labels.shape[1:4]))
