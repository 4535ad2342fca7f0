"""Cut randomly placed, rotated and bent patches out of the working space."""

from dataclasses import dataclass

import numpy as np

from network import augment
from network.filters import resize
from network.fused import compiled
from network.warp import compiled_vote, grid, rescale, sample
from styleseg.inference.tensors import Atlases, flat, volume
from styleseg.methods.parts.shapes import Shapes
from styleseg.run.labelled import UNKNOWN
from styleseg.run.trained import TrainedModel

import tensorflow as tf

cut_at = compiled(augment.place)
_vary_intensity, _vary_contrast = compiled(augment.vary_intensity), compiled(augment.vary_contrast)
CT_SHARE = 0.3  # of the changes in appearance. A Hounsfield unit is nearly the same in every scan
MISSING_SHARE = 0.2  # of the patches, that lack a contrast


@compiled
def _sample_coarse(coarse: tf.Tensor, points: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    return sample(coarse, rescale(points, shape, coarse.shape[1:4]))


@compiled
def _through(field: tf.Tensor, points: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    return points + _sample_coarse(field, points, shape)


@compiled
def _slipped(points: tf.Tensor, blocks: tuple[int, ...], slip: tf.Tensor) -> tf.Tensor:
    return resize(points, blocks) + slip


def _tensor(source: np.ndarray | tf.Tensor) -> tf.Tensor:
    return volume(source) if isinstance(source, np.ndarray) else source


def _vary_appearance(
    rng: np.random.Generator, image: tf.Tensor, classes: tf.Tensor, trained: TrainedModel, exact: bool, share: float
) -> tf.Tensor:
    settings = trained.settings.patches
    if strength := share * settings.contrast_augmentation:
        image = _vary_contrast(image, classes, augment.draw_contrast(rng, len(trained.table), strength, exact))
    if strength := share * settings.intensity_augmentation:
        image = _vary_intensity(image, augment.draw_intensity(rng, image.shape[1:4], strength))
    return image


def varied(
    rng: np.random.Generator, image: tf.Tensor, classes: tf.Tensor, trained: TrainedModel, exact: bool
) -> tf.Tensor:
    """Vary a patch's appearance. Only `exact` classes get their own brightness, as that draws their borders in.

    Each of several contrasts varies on its own, and now and then some are missing, as they may be in a patient.
    """
    shares = [CT_SHARE if window else 1.0 for window in trained.space.preprocessing.windows]
    if len(shares) == 1:
        return _vary_appearance(rng, image, classes, trained, exact, shares[0])
    contrasts = tf.split(image, len(shares), -1)
    changed = [
        _vary_appearance(rng, one, classes, trained, exact, share) for one, share in zip(contrasts, shares, strict=True)
    ]
    is_kept = np.ones(len(shares), np.float32)
    if rng.random() < MISSING_SHARE and tf.reduce_all(tf.reduce_max(image, (0, 1, 2, 3)) > 0):
        is_kept[rng.permutation(len(shares))[: rng.integers(1, len(shares))]] = 0
    return tf.concat(changed, -1) * is_kept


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
        classes = compiled_vote(_tensor(source), self.points)
        return classes if self.swap is None else tf.gather([UNKNOWN, *self.swap], classes - UNKNOWN)

    def taught(self, atlases: Atlases, atlas: int) -> tf.Tensor:
        """An atlas's classes, with UNKNOWN where they must not be trained on."""
        classes = self.classes(atlases.classes[atlas])
        return tf.where(self.image(atlases.known[atlas]) >= 0.5, classes, UNKNOWN) if atlases.known else classes

    def through(self, field: np.ndarray | tf.Tensor) -> "Cut":
        """The same patch in the atlas, by a field in working voxels. So the atlas is interpolated only once."""
        return Cut(_through(_tensor(field), self.points, self.shape), self.shape, self.swap)


class Patches:
    """Draws patches centred on a class picked evenly, so that small structures are seen as often as large ones."""

    def __init__(self, atlases: Atlases, patch: int | None = None) -> None:
        self.trained = trained = atlases.trained
        self.atlases, self.settings = atlases, trained.settings.patches
        self.space, self._opposite = trained.space.shape, trained.table.swap
        self._slice_axis = trained.space.slice_axis
        across = np.arange(3) == self._slice_axis
        wanted = np.where(across, self.settings.patch_slices, patch or self.settings.patch or max(self.space))
        self.shape = tuple(np.minimum(self.space, wanted).tolist())
        self._blocks = tuple((self.shape // np.where(across, 1, trained.settings.networks.seg_block)).tolist())
        in_a_body = trained.space.preprocessing.in_a_body
        is_localised = trained.space.preprocessing.is_localised
        slices, in_plane = 1.0 if in_a_body and not is_localised else 0.5, self.settings.augment if in_a_body else 1.0
        self._prior_slip = np.where(across, slices, in_plane)  # voxels
        self._prior = atlases.prior if trained.settings.networks.prior else None
        self.shapes = Shapes([*trained.classes], trained.space.spacing, self._slice_axis, self.settings)
        classes = trained.classes[0]
        rng = np.random.default_rng(0)
        members = [np.flatnonzero(classes == index) for index in range(1, len(trained.table))]
        for index in np.flatnonzero([not voxels.size for voxels in members]):  # Another atlas has this structure.
            members[index] = np.flatnonzero((trained.classes == index + 1).any(axis=0))
        centres = [rng.choice(voxels, 500) for voxels in members if voxels.size]
        # Large structures have more border to learn, so part of the draws go by volume.
        centres += [rng.choice(np.flatnonzero(classes), 150 * len(centres))]
        if in_a_body:  # The network must see the other organs too, to tell them apart.
            centres += [rng.choice(classes.size, sum(map(len, centres)) // 4)]
        self._centres = np.stack(np.unravel_index(np.concatenate(centres), self.space), axis=1)

    def _corner(self, rng: np.random.Generator, centre: np.ndarray | None = None) -> np.ndarray:
        half = (np.array(self.shape) - 1) / 2
        centre = rng.choice(self._centres) if centre is None else centre
        return np.clip(centre + rng.normal(0, half / 4) - half, 0, np.subtract(self.space, self.shape))

    def upright(self, rng: np.random.Generator) -> Cut:
        """A patch of whole voxels, neither rotated nor bent."""
        return Cut(grid(self.shape) + np.float32(self._corner(rng).round()), self.space)

    def draw(self, rng: np.random.Generator, strength: float = 1.0, centre: np.ndarray | None = None) -> Cut:
        centre, opposite = self._corner(rng, centre) + (np.array(self.shape) - 1) / 2, self._opposite
        flip = opposite is not None and bool(rng.integers(2))
        geometry = augment.draw_geometry(
            rng, self.shape, centre + rng.uniform(-1, 1, 3), strength * self.settings.augment, flip, self._slice_axis
        )
        return Cut(cut_at(geometry, self.shape), self.space, opposite if flip else None)

    def reshaped(self, in_atlas: Cut, atlas: int, rng: np.random.Generator) -> Cut:
        """The same patch of an atlas, now and then with its structures swollen and shrunk."""
        shape = self.shapes.pick(rng)
        return in_atlas if shape is None else in_atlas.through(self.shapes.field(atlas, shape))

    def prior(self, cut: Cut, rng: np.random.Generator) -> dict[str, tf.Tensor]:
        """The patch's "prior", one value a block, if the network takes one."""
        if self._prior is None:
            return {}
        # The prior is not exact to the voxel: the scans to come are aligned no better than this.
        points = _slipped(cut.points, self._blocks, rng.normal(0, self._prior_slip).astype(np.float32))
        prior = Cut(points, cut.shape).image(self._prior)
        if self.settings.prior_dropout and rng.random() < self.settings.prior_dropout:
            return {"prior": flat(prior)}
        return {"prior": prior if cut.swap is None else tf.gather(prior, cut.swap, axis=-1)}

    def example(
        self, rng: np.random.Generator, cut: Cut, image: tf.Tensor, classes: tf.Tensor, exact: bool = True
    ) -> dict[str, tf.Tensor]:
        """A labelled patch for the segmenter, with its appearance varied and its prior added."""
        return {"image": varied(rng, image, classes, self.trained, exact), "classes": classes, **self.prior(cut, rng)}
