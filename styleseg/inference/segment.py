"""Segment a whole volume of the working space, in tiles if it is large."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from data_util.geometry.boxes import Box
from network.filters import resize, shifted
from network.fused import compiled
from network.segmenting import Segmenting
from network.unet import UNet
from styleseg.inference import tensors
from styleseg.run.size import is_large

import tensorflow as tf

TILE = 256  # voxels a side, overlap included
OVERLAP = 48  # as much context as a training patch has
ROOM = 6  # voxels by which a scan's structures may lie beyond the atlas's
CHUNK = 8192  # the most blocks whose logits are made at once: few enough to stay in the processor's cache

Chunk = tuple[tuple[np.ndarray, ...], list[np.ndarray]]  # some blocks' indices, and their rows for the head


def tiles(area: Box, side: int, overlap: int) -> Iterator[tuple[Box, Box]]:
    """For each tile, the box to read and the box to keep. All tiles have one size, so one trace serves."""
    axes = []
    for low, high in ((part.start, part.stop) for part in area):
        length, core = min(high - low, side), side if high - low <= side else side - 2 * overlap
        starts = [(start, min(max(start - overlap, low), high - length)) for start in range(low, high, core)]
        axes.append([(slice(first, first + length), slice(start, min(start + core, high))) for start, first in starts])
    for combination in itertools.product(*axes):
        read, keep = zip(*combination, strict=True)
        yield read, keep


def around_small_structures(classes: np.ndarray, multiple: int) -> Box:
    """A box with room around the smaller half of the structures. It is its own mirror image, in whole `multiple`s."""
    sizes = np.bincount(classes.ravel())
    sizes[0] = 0
    voxels = np.argwhere(((sizes > 0) & (sizes <= np.median(sizes[sizes > 0])))[classes])
    gaps = np.array([voxels.min(axis=0), classes.shape - voxels.max(axis=0) - 1])
    gaps[:, 0] = gaps[:, 0].min()
    gaps = np.maximum(gaps - ROOM, 0) // multiple * multiple
    return tuple(slice(int(low), int(side - high)) for low, high, side in zip(*gaps, classes.shape, strict=True))


def average_into(classes: np.ndarray, margin: np.ndarray, other: np.ndarray, other_margin: np.ndarray) -> None:
    """Change one answer, in place, into its mean with another."""
    total = margin + np.where(other == classes, other_margin, -other_margin)
    classes[:], margin[:] = np.where(total < 0, other, classes), np.abs(total) / 2


def _moved(array: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Shifted by one voxel at most along each axis. The edge that it leaves is repeated."""
    return shifted(np.pad(array, [(1, 1)] * 3 + [(0, 0)] * (array.ndim - 3), "edge"), 1, -by) if by.any() else array


class Segmentation:
    """Applies a U-Net. `atlases` gives the prior, and `opposite` the classes that swap in a mirror.

    `background_bias` is taken from the background's logit.
    """

    def __init__(
        self,
        model: Segmenting,
        atlases: tensors.Atlases,
        opposite: Sequence[int] | None = None,
        background_bias: float = 0,
    ) -> None:
        self.model, self.opposite, self._atlases, self._bias = model, opposite, atlases, background_bias
        self._priors = atlases.priors if model.uses_prior else []
        kept = 0 if is_large(atlases.trained.space.shape, model.classes) else 2  # Most scans are one tile, both ways.
        blocks = math.prod(atlases.trained.space.shape) // math.prod(model.block)
        self._chunk = math.ceil(blocks / math.ceil(blocks / CHUNK))  # On a small grid, the last one is then full too.
        self._priors_of_a_tile = functools.lru_cache(kept)(self._resized_priors)
        self._features = tf.function(self._flat_features, autograph=False)
        self._decide = self._head(self._best)
        self._probabilities = self._head(lambda *rows: tf.nn.softmax(self._logits(*rows)))

    def _head(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """XLA can read only its own device's variables, so the head runs where the first copy of them is."""
        fast, home = compiled(function), self.model.variables[0].value.device

        def at_home(*rows: np.ndarray) -> Any:
            with tf.device(home):
                return fast(*rows)

        return at_home

    @property
    def _shift(self) -> np.ndarray:
        """Of the shifted pass, if any. It gives each voxel another place in its block, and so other errors."""
        return np.array(self.model.block) // 2 * self._atlases.trained.settings.inference.shifted_pass

    @functools.cached_property
    def _focus(self) -> Box:
        """A mirrored pass helps the small structures, and costs a third as much if it sees only them."""
        if self.opposite is None or not isinstance(self.model, UNet) or not self.model.local:
            return ()
        multiple = max(self.model.block) * 2 ** len(self.model.down)
        return around_small_structures(self._atlases.classes[0][0, ..., 0].numpy(), multiple)

    def _resized_priors(
        self, mirrored: bool, blocks: tuple[int, ...], ends: tuple[tuple[int, int], ...]
    ) -> list[tf.Tensor]:
        """On a grid of `blocks`, between the `ends` of each axis."""
        priors = [tf.gather(prior[:, ::-1], self.opposite, axis=-1) if mirrored else prior for prior in self._priors]
        return [resize(prior, blocks, [slice(*pair) for pair in ends]) for prior in priors]

    def _flat_features(self, image: tf.Tensor, *prior: tf.Tensor) -> list[tf.Tensor]:
        return [tf.reshape(x, [-1, x.shape[-1]]) for x in self.model.features([image, *prior])]

    def _logits(self, *rows: tf.Tensor) -> tf.Tensor:
        """`rows` are the features and the coarse logits under each prior in turn."""
        each = [self.model.logits(*pair) for pair in zip(rows[::2], rows[1::2], strict=True)]
        return tf.add_n(each) / len(each) - self._bias * tf.one_hot(0, each[0].shape[-1])

    def _best(self, *rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # Class by class, XLA makes one pass of it. Reductions over so short an axis take twice as long.
        logits = tf.unstack(tf.transpose(self._logits(*rows)))
        top, second, best = logits[0], tf.fill(logits[0].shape, -np.inf), tf.zeros(logits[0].shape, tf.int32)
        for index, logit in enumerate(logits[1:], start=1):
            second = tf.maximum(second, tf.minimum(top, logit))
            best, top = tf.where(logit > top, index, best), tf.maximum(top, logit)
        return best, (1 - tf.exp(second - top)) / tf.add_n([tf.exp(logit - top) for logit in logits])

    def _blocks(self, array: np.ndarray) -> np.ndarray:
        """A view of (x, y, z, ...) as (blocks along x, y, z, voxels along x, y, z, ...)."""
        sides = [n for side, block in zip(array.shape, self.model.block, strict=False) for n in (side // block, block)]
        return np.moveaxis(array.reshape(*sides, *array.shape[3:]), (1, 3, 5), (3, 4, 5))

    def _chunks(self, image: np.ndarray, mirrored: bool, area: Box = ()) -> Iterator[Chunk]:
        """The blocks that may hold anatomy, a few at a time."""
        block, chunk = self.model.block, self._chunk
        first = (image.reshape(*image.shape[:3], -1)[..., : self._atlases.channels] != 0).any(axis=-1)
        filled = np.logical_or.reduce(
            [first[i :: block[0], j :: block[1], k :: block[2]] for i, j, k in np.ndindex(*block)]
        )
        # Normalisation looks at the whole volume, so only a network without it can be tiled.
        side = TILE if self.model.local else max(image.shape)
        for read, keep in tiles(area or tuple(slice(0, n) for n in image.shape[:3]), side, OVERLAP):
            inner, retained = (
                tuple(slice(s.start // b, s.stop // b) for s, b in zip(box, block, strict=True)) for box in (read, keep)
            )
            tile = tensors.image(image[read])
            priors = self._priors_of_a_tile(mirrored, filled.shape, tuple((s.start, s.stop) for s in inner))
            passes = [self._features(tile, prior) for prior in priors]
            rows = [tensors.viewed(x) for x in itertools.chain(*(passes or [self._features(tile)]))]
            wanted = np.zeros_like(filled)
            wanted[retained] = filled[retained]
            chosen = np.flatnonzero(wanted[inner])
            for start in range(0, chosen.size, chunk):
                some = np.resize(chosen[start : start + chunk], chunk)  # Repeats keep the shape, and so the trace.
                at = np.unravel_index(some, wanted[inner].shape)
                yield tuple(a + s.start for a, s in zip(at, inner, strict=True)), [x[some] for x in rows]

    def __call__(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `one_way`, but averaged with the mirror image's answer around the small structures, or a shifted one."""
        classes, margin = self.one_way(image)
        if self.opposite is not None:
            shift = np.array(self.model.block) // 2 * [-1, 1, 1] * self._atlases.trained.older.staggers
            answer = self._mirrored(_moved(image, shift), self._focus)
            here = tuple(slice(by, -by or None) for by in np.abs(shift))
            other, other_margin = (_moved(one, -shift)[here] for one in answer)
            average_into(classes[self._focus][here], margin[self._focus][here], other, other_margin)
        elif (shift := self._shift).any():
            average_into(classes, margin, *(_moved(one, -shift) for one in self.one_way(_moved(image, shift))))
        return classes, margin

    def one_way(self, image: np.ndarray, mirrored: bool = False, area: Box = ()) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's class, and its margin in probability over the runner-up. Empty background is class 0."""
        return self._decided(image.shape[:3], self._chunks(image, mirrored, area))

    def up_to_the_head(self, image: np.ndarray) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """Do the convolutions once. The result is `one_way`, under whatever weights the head has when it is called."""
        return functools.partial(self._decided, image.shape[:3], list(self._chunks(image, False)))

    def _decided(self, shape: tuple[int, ...], chunks: Iterable[Chunk]) -> tuple[np.ndarray, np.ndarray]:
        classes, margin = np.zeros(shape, np.uint16), np.ones(shape, np.float32)
        for at, rows in chunks:
            best, margins = (values.numpy().reshape(-1, *self.model.block) for values in self._decide(*rows))
            self._blocks(classes)[at], self._blocks(margin)[at] = best, margins
        return classes, margin

    def _mirrored(self, image: np.ndarray, area: Box = ()) -> tuple[np.ndarray, np.ndarray]:
        """`one_way` on the mirror image, mirrored back and cut to `area`."""
        classes, margin = (array[area][::-1] for array in self.one_way(image[::-1], True, area))
        return np.array(self.opposite, np.uint16)[classes], margin

    def both_ways(self, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The classes and margins from the image and, if the anatomy is symmetric, from its mirror image."""
        return [self.one_way(image)] + ([] if self.opposite is None else [self._mirrored(image)])

    def _of_blocks(self, rows: list[np.ndarray]) -> np.ndarray:
        """A chunk's probabilities, (blocks, voxels along x, y, z, classes)."""
        return self._probabilities(*rows).numpy().reshape(self._chunk, *self.model.block, -1)

    def _probabilities_one_way(self, image: np.ndarray) -> np.ndarray:
        result = np.zeros((*image.shape[:3], self.model.classes), np.float16)
        result[..., 0] = 1
        for at, rows in self._chunks(image, False):
            self._blocks(result)[at] = self._of_blocks(rows)
        return result

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        """(x, y, z, classes), in float16."""
        result = self._probabilities_one_way(image)
        if self.opposite is not None:
            blocks = self._blocks(result[::-1])
            for at, rows in self._chunks(image[::-1], True, self._focus):
                blocks[at] = (blocks[at] + self._of_blocks(rows)[..., self.opposite]) / 2
        elif (shift := self._shift).any():
            result += _moved(self._probabilities_one_way(_moved(image, shift)), -shift)
            result /= 2
        return result
