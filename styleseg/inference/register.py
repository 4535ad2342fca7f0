"""Register one pair: the network's field and its mirror error, then refinement by optimisation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from network.filters import resize
from network.mirror import both_fields, confidence, mirror_error
from network.refine import Refiner, RegistrationLoss
from network.search import PASSES, searched
from styleseg.inference.confidence import Confidence
from styleseg.inference.tensors import Atlases

import keras
import tensorflow as tf

THOROUGH_VOXELS = 2_000_000  # the finest grid that prediction refines on, which sets its peak memory
# On each grid, from coarse to fine, for a `refine_steps` of 30. Where a third grid follows, the second adds little.
STEPS, THOROUGH_STEPS, THREE_GRID_STEPS = (30, 20), (60, 40), (45, 15, 12)
LONGER_STEPS = 60, 40, 12  # on three grids


def _coarser(shape: Sequence[int], times: int, slice_axis: int | None) -> tuple[int, ...]:
    """A grid halved so many `times`. Thick slices stay."""
    return tuple(side if axis == slice_axis else max(side >> times, 4) for axis, side in enumerate(shape))


class Registration:
    """A run's registration network, applied to whole volumes of the working space."""

    def __init__(self, atlases: Atlases, model: keras.Model) -> None:
        trained = atlases.trained
        self.settings = settings = trained.settings.registration
        self.atlases, self.model, self.shape = atlases, model, trained.space.shape
        self.network_shape, self._slice_axis = self.shape, trained.space.slice_axis
        if settings.reg_voxels:
            step = max(1.0, math.prod(self.shape) / settings.reg_voxels) ** (1 / 3)
            steps, multiple = np.full(3, step), 2**trained.settings.networks.reg_levels
            if self._slice_axis is not None:  # The plane gives up its detail first.
                steps = np.where(np.arange(3) == self._slice_axis, 1, max(step**1.5, 2))
            self.network_shape = tuple(max(round(cells), 2) * multiple for cells in self.shape / steps / multiple)
        self._three_grid_steps = LONGER_STEPS if trained.older.refines_longer else THREE_GRID_STEPS
        self.searches = settings.discrete_search and settings.refine_steps > 0
        self._extent = np.multiply(self.shape, trained.space.spacing)
        self.loss = RegistrationLoss(
            settings.ncc_window,
            settings.smooth_weight,
            settings.weak_weight,
            settings.fold_weight,
            len(trained.table),
            () if self._slice_axis is None else tuple(self._extent),
        )
        self._refiner = Refiner(self.loss)
        # More steps on a finer grid give a field more chances to fold.
        self._thorough = Refiner(replace(self.loss, fold=4 * self.loss.fold))
        self._confidence = Confidence(atlases, self.shape, trained.space.spacing)
        self.both_fields = tf.function(self._both_fields, autograph=False)

    def shrink(self, image: tf.Tensor) -> tf.Tensor:
        return resize(tf.cast(image, tf.float32), self.network_shape)

    def _both_fields(self, moving: tf.Tensor, fixed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The network's field and that of the mirrored pair, on its grid."""
        return both_fields(lambda *pair: self.model(list(pair)), self.shrink(moving), self.shrink(fixed))

    def perceive(self, moving: tf.Tensor, fixed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The network's field and its mirror error, on its grid."""
        field, other = self.both_fields(moving, fixed)
        return field, mirror_error(field, other)

    def schedule(self, thorough: bool = False) -> list[tuple[tuple[int, ...], int]]:
        """Refinement's grids and steps. Being `thorough` adds steps, and a finer grid.

        A search takes the coarsest level's place, which would undo some of its work.
        """
        halving = 8 if self._slice_axis is None else 4
        finest = max(0, math.ceil(math.log(math.prod(self.shape) / self.settings.refine_voxels, halving)))
        grids = [_coarser(self.shape, times, self._slice_axis) for times in (finest + 1, finest)]
        shares: tuple[int, ...] = THOROUGH_STEPS if thorough else STEPS
        if thorough and finest:
            free = np.arange(3) != self._slice_axis
            zoom = min(1.0, THOROUGH_VOXELS / math.prod(self.shape)) ** (1 / free.sum())
            grids.append(tuple(round(side) for side in self.shape * np.where(free, zoom, 1)))
            shares = self._three_grid_steps
        levels = zip(grids, (self.settings.refine_steps * share // 30 for share in shares), strict=False)
        taken = [(shape, count) for shape, count in levels if count]
        return taken[1:] if self.searches else taken

    def refine(
        self,
        field: tf.Tensor,
        moving: tf.Tensor,
        fixed: tf.Tensor,
        labels: Sequence[tf.Tensor] = (),
        thorough: bool = False,
    ) -> tf.Tensor:
        """`labels` is empty, or the moving image's classes and the fixed image's pseudo-labels."""
        moving, fixed = tf.cast(moving, tf.float32), tf.cast(fixed, tf.float32)
        if self.searches:
            field = searched(field, moving, fixed, self._extent)
        refiner = self._thorough if thorough else self._refiner
        return refiner(field, moving, fixed, self.schedule(thorough), labels)

    def with_confidence(
        self, atlas: int, image: tf.Tensor, pseudo_labels: tf.Tensor | None = None, wide: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The refined field from an atlas to `image`, which has the `pseudo_labels`; and the confidence map."""
        moving, image = tf.cast(self.atlases.images[atlas], tf.float32), tf.cast(image, tf.float32)
        labels = () if pseudo_labels is None else (self.atlases.classes[atlas], pseudo_labels)
        field, mirrored = self.both_fields(moving, image)
        refined = self.refine(field, moving, image, labels)
        if not self.settings.whole_confidence:
            return refined, confidence(mirror_error(field, mirrored))
        # The coarsest level shows as well as all where the mirrored field ends, at a fraction of the cost.
        if self.searches:
            mirrored = searched(mirrored, moving, image, self._extent, PASSES[:1])
        else:
            mirrored = self._refiner(mirrored, moving, image, self.schedule()[:1], labels)
        return refined, self._confidence(atlas, image, refined, mirrored, wide)

    def in_working_voxels(self, field: tf.Tensor) -> np.ndarray:
        """Convert a field's units but keep its grid, (x, y, z, 3): a small form in which to store it."""
        return (field[0].numpy() * np.divide(self.shape, field.shape[1:4])).astype(np.float16)
