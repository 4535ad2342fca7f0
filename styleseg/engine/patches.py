"""Cut randomly placed, turned and bent patches out of the working space."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from network import augment
from network.filters import resize
from network.fused import compiled
from network.warp import rescale, sample, vote
from styleseg.engine.job import Job
from styleseg.engine.stages import Example
from styleseg.inference.tensors import volume

_place, _vote, _shade = map(compiled, (augment.place, vote, augment.shade))


@compiled
def _sample_coarse(coarse: tf.Tensor, points: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    return sample(coarse, rescale(points, shape, coarse.shape[1:4]))


def _tensor(source: np.ndarray | tf.Tensor) -> tf.Tensor:
    return volume(source) if isinstance(source, np.ndarray) else source


@dataclass(frozen=True)
class Cut:
    """Where a patch's voxels lie in a working space of `shape`. `swap` renumbers the classes of a flipped patch."""

    points: tf.Tensor
    shape: tuple[int, ...]
    swap: tuple[int, ...] | None = None

    def image(self, source: np.ndarray | tf.Tensor) -> tf.Tensor:
        """Read a volume that covers the working space, on any grid."""
        return _sample_coarse(_tensor(source), self.points, self.shape)

    def classes(self, source: np.ndarray | tf.Tensor) -> tf.Tensor:
        classes = _vote(_tensor(source), self.points)
        return classes if self.swap is None else tf.gather(self.swap, classes)

    def through(self, field: np.ndarray | tf.Tensor) -> "Cut":
        """The same patch in the atlas, by a field in working voxels. So the atlas is interpolated only once."""
        return Cut(self.points + self.image(field), self.shape, self.swap)


class Patches:
    """Draws patches centred on a class picked evenly, so that small structures are seen as often as large ones."""

    def __init__(self, job: Job) -> None:
        self.job, self.settings, self.space = job, job.settings, job.run.space.shape
        self.shape = tuple(min(side, self.settings.patch or side) for side in self.space)
        self._prior = job.atlases.prior if self.settings.prior else None
        classes = job.run.array("classes")[0]
        rng = np.random.default_rng(0)
        members = (np.flatnonzero(classes == index) for index in range(1, len(job.run.table)))
        centres = [rng.choice(voxels, 500) for voxels in members if voxels.size]
        # Large structures have more border to learn, so part of the draws go by volume.
        centres += [rng.choice(np.flatnonzero(classes), 500 * len(centres))]
        self._centres = np.stack(np.unravel_index(np.concatenate(centres), self.space), axis=1)

    def draw(self, rng: np.random.Generator, strength: float = 1.0) -> Cut:
        half = (np.array(self.shape) - 1) / 2
        centre = np.clip(rng.choice(self._centres) + rng.normal(0, half / 4), half, np.array(self.space) - 1 - half)
        opposite = self.job.run.table.opposite
        flip = opposite is not None and bool(rng.integers(2))
        geometry = augment.draw_geometry(rng, self.shape, centre + rng.uniform(-1, 1, 3), strength * self.settings.augment, flip)
        return Cut(_place(geometry, self.shape), self.space, opposite if flip else None)

    def shade(self, image: tf.Tensor, rng: np.random.Generator) -> tf.Tensor:
        return _shade(image, augment.draw_intensity(rng, self.shape, self.settings.shade)) if self.settings.shade else image

    def example(self, rng: np.random.Generator, cut: Cut, image: tf.Tensor, classes: tf.Tensor) -> Example:
        """A labelled patch for the segmenter, with its look varied and its prior added."""
        example = {"image": self.shade(image, rng), "classes": classes}
        if self._prior is not None:
            block = self.settings.seg_block
            points = resize(cut.points, [side // block for side in self.shape])
            # The prior must not be trusted to the voxel: the scans to come are aligned no better than this.
            prior = Cut(points + rng.normal(0, 1.0, 3), cut.shape).image(self._prior)
            example["prior"] = prior if cut.swap is None else tf.gather(prior, cut.swap, axis=-1)
        return example
