"""Take one scan through a trained run: working space, networks, and back to its own grid."""

import functools
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from data_util.errors import warn
from data_util.formats import writing
from data_util.geometry.components import without_doubtful
from data_util.geometry.resample import classes_at, resample, resample_classes
from data_util.geometry.space import Placed
from data_util.volume import Volume
from network.filters import resize, resize_field
from network.fused import compiled
from network.mirror import confidence
from network.warp import jacobian, reached, vote
from styleseg.inference.estimate import Evidence, can_estimate, estimates
from styleseg.inference.open_ends import of_all_labels
from styleseg.inference.register import Registration
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import Inspector, agreement, is_checked_by_warping, overlaps
from styleseg.inference.tensors import Atlases, image, volume
from styleseg.run.trained import TrainedModel

import tensorflow as tf

TYPICAL_VOXELS = 4e7  # in all, of the training scans that show quality control what is typical
FEWEST_TYPICAL, MOST_TYPICAL = 8, 48  # scans

# From an image in the working space to each voxel's class, and its margin in probability.
Segment = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Result:
    """What the networks make of one scan, in the working space. `warp` is the dense field, (x, y, z, 3)."""

    classes: np.ndarray
    margin: np.ndarray | None = None
    warp: np.ndarray | None = None
    folded: float | None = None
    confidence: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    evidence: Evidence | None = None
    signals: dict[str, float] = field(default_factory=dict)
    in_more_parts: list[int] = field(default_factory=list)  # the classes that have more components than in the atlas


@dataclass(frozen=True)
class _Perceived:
    """The registration network's `field` and mirror `error`, on its grid, and the atlas's `classes` under that field.

    Beside a U-Net, the classes only serve as a check, and are taken at every other voxel.
    """

    field: tf.Tensor
    error: tf.Tensor
    classes: np.ndarray


@compiled
def _warp_classes(classes: tf.Tensor, coarse: tf.Tensor, stride: int) -> tf.Tensor:
    """Classes under a field on any grid, at every `stride`th working voxel."""
    shape = classes.shape[1:4]
    every = [slice(None, None, stride)] * 3
    moved = resize(coarse, shape, every) * np.float32(np.divide(shape, coarse.shape[1:4]))
    return vote(classes, reached(moved, stride))


class Predictor:
    extra_classes: tuple[str, ...] = ()  # as for `Inspector`
    atlas_count: int | None = 1  # as for `Atlases`. Only the first is registered

    def __init__(self, trained: TrainedModel) -> None:
        self.trained, self.atlases = trained, Atlases(trained, self.atlas_count)
        self.inspector = Inspector(trained, self.extra_classes)
        self._checks_by_warping = trained.typical is None or is_checked_by_warping(trained.typical)

    @functools.cached_property
    def segmentation(self) -> Segment | None:
        if "segmenter" not in self.trained.network_names:
            return None
        return Segmentation(self.trained.network("segmenter"), self.atlases, self.trained.table.swap)

    @functools.cached_property
    def registration(self) -> Registration:
        return Registration(self.atlases, self.trained.network("registrar"))

    @functools.cached_property
    def _atlas_classes(self) -> np.ndarray:
        return np.array(self.trained.classes[0, ::2, ::2, ::2])

    @functools.cached_property
    def _small_atlas(self) -> tf.Tensor:
        return self.registration.shrink(self.atlases.images[0])

    def infer(self, placed: Placed, using: str, extras: Collection[str] = (), checked: bool = True) -> Result:
        """Unless it is to be `checked`, a segmentation is not held against the atlas's labels."""
        refine = using == "registration" or "warp" in extras or "warped-atlas" in extras
        is_needed = refine or "confidence" in extras
        registers = "registrar" in self.trained.network_names and (is_needed or (checked and self._checks_by_warping))
        with ThreadPoolExecutor(1) as aside:  # Neither network keeps two cores busy, least of all while it is traced.
            perceived = aside.submit(self._perceive, placed) if registers else None
            result = self._segment(placed, extras)
            result.evidence = self._evidence(result, using)
        if perceived is not None:
            self._register(perceived.result(), placed, result, refine, extras)
        if checked and "registrar" in self.trained.network_names and not self._checks_by_warping:
            result.signals["agreement"] = self._agreement(result, self._atlas_classes)
        if result.evidence and (typical := self.trained.typical) and can_estimate(typical):
            result.signals |= estimates(result.evidence, typical, self.trained.table.ids[1:])
        result.signals |= self.inspector.signals(placed, result.classes, result.margin)
        return result

    def _evidence(self, result: Result, using: str) -> Evidence | None:
        """Only for a U-Net's labels of the atlas's structures, as the estimate was fitted on no others."""
        if result.margin is None or self.extra_classes or using == "registration":
            return None
        atlas, count = self.trained.classes[0], len(self.trained.table)
        return Evidence.of(result.classes, result.margin, atlas, count, self.trained.space.slice_axis)

    def _agreement(self, result: Result, atlas: np.ndarray) -> float:
        """With the `atlas`'s classes, which are given at every other voxel."""
        return agreement(result.classes[::2, ::2, ::2], atlas, len(self.trained.table))

    def _segment(self, placed: Placed, extras: Collection[str]) -> Result:
        if self.segmentation is None:
            return Result(np.zeros(0))
        result = Result(*self.segmentation(placed.image))
        classes, margin = result.classes, result.margin
        if self.trained.settings.inference.largest_components and margin is not None:
            was_trained_so = self.trained.settings.loss.cgd_weight and not self.trained.older.keeps_end_slices
            if was_trained_so and self.atlases.open_ends.structures:
                classes = self.atlases.open_ends.cleared(classes, (classes, margin), placed.image, of_all_labels)
                result.signals |= {} if np.array_equal(classes, result.classes) else {"cleared_slice": 1.0}
            result.classes, result.in_more_parts = without_doubtful(classes, self.atlases.components, margin)
            result.signals |= {"further_part": 1.0} if result.in_more_parts else {}
        if "probabilities" in extras and isinstance(self.segmentation, Segmentation):
            result.probabilities = self.segmentation.probabilities(placed.image)
        return result

    def _perceive(self, placed: Placed) -> _Perceived:
        coarse, error = self.registration.perceive(self._small_atlas, image(placed.image))
        stride = 2 if "segmenter" in self.trained.network_names else 1
        return _Perceived(coarse, error, _warp_classes(self.atlases.classes[0], coarse, stride)[0, ..., 0].numpy())

    def _register(
        self, perceived: _Perceived, placed: Placed, result: Result, refine: bool, extras: Collection[str]
    ) -> None:
        shape, atlas, classes = self.trained.space.shape, self.atlases.images[0], self.atlases.classes[0]
        result.signals["mirror_error"] = float(np.mean(perceived.error))
        if "confidence" in extras:
            if self.trained.settings.registration.whole_confidence:
                coarse = self.registration.with_confidence(0, image(placed.image))[1]
            else:
                coarse = confidence(perceived.error)
            result.confidence = resize(coarse, shape)[0, ..., 0].numpy()
        if self.segmentation is None:
            result.classes = perceived.classes
        else:
            result.signals["agreement"] = self._agreement(result, perceived.classes)
        if result.evidence:
            warped = overlaps(result.classes[::2, ::2, ::2], perceived.classes, len(self.trained.table))
            result.evidence = result.evidence._replace(warped=np.nan_to_num(warped))
        if refine:
            guided = self.segmentation is not None and self.trained.settings.registration.weak_weight
            labels = (classes, volume(result.classes.astype(self.trained.table.dtype))) if guided else ()
            refined = self.registration.refine(perceived.field, atlas, image(placed.image), labels, thorough=True)
            dense = resize_field(refined, shape)
            anatomy = _warp_classes(classes, dense, 1)[:, :-1, :-1, :-1, 0] > 0
            result.warp, result.folded = dense[0].numpy(), float(np.mean(jacobian(dense)[anatomy] <= 0))

    def own_grid(
        self, scan: Volume, placed: Placed, result: Result, using: str, extras: Collection[str] = ()
    ) -> tuple[np.ndarray, dict[str, nib.Nifti1Image]]:
        """The classes on the scan's own grid, in RAS order, and the images that `extras` names."""
        space, to_working, images = self.trained.space, np.linalg.inv(placed.matrix), {}
        for index in result.in_more_parts if using != "registration" else ():
            warn(
                f"{scan.source}: {self.trained.table.names[index]} has a separate part that it lacks in the atlas. The "
                "part was kept, because the U-Net is confident of it. If it is wrong, erase it."
            )
        if result.warp is not None:
            positions = writing.atlas_positions(scan, result.warp, to_working)
            if "warp" in extras:
                in_itk = self.trained.atlas_in_itk
                affine = space.affine if in_itk is None else in_itk @ space.matrix
                images["warp"] = writing.displacement_image(scan, positions, affine)
            # The working grid is the atlas's own, scaled and shifted.
            positions *= np.diag(space.matrix)[:3, None, None, None]
            positions += space.matrix[:3, 3, None, None, None]
            if "warped-atlas" in extras:
                images["warped-atlas"] = scan.as_image(ndimage.map_coordinates(space.atlas.data, positions, order=1))
        if result.confidence is not None:
            images["confidence"] = scan.as_image(resample(result.confidence, to_working, scan.data.shape))
        if using != "registration" or result.probabilities is not None:
            # Among several contrasts, the first need not be the one that shows a border.
            has_detail = self.trained.settings.inference.own_detail and space.channels == 1
            detail = space.detail(replace(scan, further=()), placed) if has_detail else None
            classes = resample_classes(result.classes, to_working, scan.data.shape, result.margin, detail)
        if result.probabilities is not None:
            images["probabilities"] = writing.probability_image(scan, result.probabilities, to_working, classes)
        if using == "registration":
            classes = classes_at(self.trained.reference_classes, positions)
        return classes, images

    @property
    def typical_scans(self) -> int:
        return int(np.clip(TYPICAL_VOXELS / np.prod(self.trained.space.shape), FEWEST_TYPICAL, MOST_TYPICAL))
