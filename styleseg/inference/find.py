"""Find the organ in a whole scan with a network that needs no alignment, and place the scan by what it finds."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.intensity import Scaled
from data_util.geometry.overview import Layout, Overview, pose
from data_util.geometry.pieces import largest_pieces, piece_counts
from data_util.geometry.resample import resample_classes, translation
from data_util.geometry.space import Placed
from network.conv import unfold
from network.unet import UNet
from styleseg.inference import tensors
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import agreement, certainties
from styleseg.run.folder import Run

import tensorflow as tf

TURN_MUST_GAIN = 0.02  # in trust, over the scan as its header has it
SURE = 0.75  # trust, from which on nothing else is tried
MOST_BLOBS, MOST_CANDIDATES = 3, 6
TURNS = (45, 90, 135, 180, 225, 270, 315)  # degrees


@dataclass(frozen=True)
class Sighting:
    """The `classes` that the finder sees in an `overview`, which is turned by `quarters`; and its `trust` in them."""

    overview: Overview
    quarters: int
    classes: np.ndarray
    trust: float
    probabilities: np.ndarray


def clear_winner(scores: Sequence[float], lead: float) -> int:
    """The best score's index, if it beats the first by `lead`. Among many tries, a wrong one may win narrowly."""
    best = int(np.argmax(scores))
    return best if scores[best] > scores[0] + lead else 0


class Finding:
    """A run's finder, applied to whole scans. A `judge` scores how well an image in the working space is placed."""

    def __init__(self, run: Run, model: UNet, judge: Callable[[np.ndarray], float] | None = None) -> None:
        self._judge, self._lead = judge, run.settings.judge_lead
        assert run.space.handling.overview
        self.space, self.model, self._steps, self._count = run.space, model, run.space.handling.overview, len(run.table)
        overview = self.overview(run.space.atlas)
        classes = overview.classes(run.array("reference_classes"))
        self._atlas, self._pieces = Layout.of(overview, classes, self._count), piece_counts(classes, self._count)
        self._atlas_classes = classes

    def overview(self, scan: Scaled) -> Overview:
        overview = Overview.of(scan, self.space.atlas, self._steps)
        return overview if self.space.handling.window else overview.lit()

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        """From (slices, rows, columns) to (slices, rows, columns, classes). Eager, as each scan has its own size."""
        multiple = self.model.block[1] * 2 ** len(self.model.down)
        padded = np.pad(image, [(0, 0), *((0, -side % multiple) for side in image.shape[1:])])
        blocks = tf.nn.softmax(self.model([tensors.image(padded)]))
        blocks = tf.reshape(blocks, [*blocks.shape[:3], -1, self.model.voxels * self._count])
        return unfold(blocks, self.model.block)[0, :, : image.shape[1], : image.shape[2]].numpy()

    def look(self, overview: Overview, quarters: int = 0) -> Sighting:
        turned = overview.turned(quarters)
        probabilities = self.probabilities(turned.image)
        classes = largest_pieces(probabilities.argmax(-1).astype(np.uint16), self._pieces)
        return Sighting(turned, quarters, classes, self._trust(turned, probabilities, classes), probabilities)

    def _trust(self, overview: Overview, probabilities: np.ndarray, classes: np.ndarray) -> float:
        """How sure the finder is, as Dice with its own probabilities; and how well the atlas's labels fit them."""
        own = np.take_along_axis(probabilities, classes[..., None], -1).ravel()
        overlap, sizes = (np.bincount(classes.ravel(), weights, self._count)[1:] for weights in (own, None))
        sure = np.mean(2 * overlap / (sizes + probabilities.sum(axis=(0, 1, 2))[1:] + 1e-6))
        to_atlas = np.linalg.inv(self._pose(overview, classes) @ self._atlas.overview.matrix) @ overview.matrix
        laid = resample_classes(self._atlas_classes, to_atlas, classes.shape)
        both, theirs = (np.bincount(a.ravel(), minlength=self._count)[1:] for a in (laid[laid == classes], laid))
        fit = np.mean(2 * both / np.maximum(sizes + theirs, 1))
        return float(sure * fit**0.25)

    def _pose(self, overview: Overview, classes: np.ndarray) -> np.ndarray:
        return pose(self._atlas, Layout.of(overview, classes, self._count), self.space.slice_axis is not None)

    def _sightings(self, overview: Overview, enough: float) -> list[Sighting]:
        """The four ways in which a scan can lie in its plane, best first. One will do if it has `enough` trust."""
        sightings = [self.look(overview)]
        if sightings[0].trust < enough:
            sightings += [self.look(overview, quarters) for quarters in (1, 2, 3)]
        return sorted(sightings, key=lambda one: TURN_MUST_GAIN * bool(one.quarters) - one.trust)

    def search(self, overview: Overview, enough: float = SURE) -> Sighting:
        return self._sightings(overview, enough)[0]

    def placed(self, scan: Scaled, sighting: Sighting) -> Placed:
        return replace(self.space.place_at(scan, self._pose(sighting.overview, sighting.classes)), found=sighting.trust)

    def place(self, scan: Scaled) -> Placed:
        """Where the finder doubts, the judge chooses among all that it saw, each also turned on the spot."""
        overview = self.overview(scan)
        sightings = self._sightings(overview, SURE)
        if self._judge is None or sightings[0].trust >= SURE:
            return self.placed(scan, sightings[0])
        others = [other for one in sightings for other in self._elsewhere(one)]
        candidates = sorted([*sightings, *others], key=lambda one: -one.trust)[:MOST_CANDIDATES]
        judge = self._judge

        def score(to_scan: np.ndarray) -> float:
            return judge(self.space.place_at(scan, to_scan).image)

        poses = [self._pose(one.overview, one.classes) for one in candidates]
        scores = [score(one) for one in poses]
        chosen = clear_winner(scores, self._lead)
        turned = [poses[chosen] @ turn for turn in self._turns]
        best = [poses[chosen], *turned][clear_winner([scores[chosen], *map(score, turned)], self._lead)]
        return replace(self.space.place_at(scan, best), found=candidates[chosen].trust)

    def _elsewhere(self, sighting: Sighting) -> list[Sighting]:
        """Each of the largest connected blobs, as if it were all that had been seen."""
        everything = sighting.probabilities.argmax(-1).astype(np.uint16)
        blobs = ndimage.label(everything > 0)[0]
        found = []
        for blob in np.argsort(-np.bincount(blobs.ravel())[1:])[:MOST_BLOBS] + 1:
            classes = largest_pieces(np.where(blobs == blob, everything, 0), self._pieces)
            if not np.array_equal(classes, sighting.classes):
                probabilities = sighting.probabilities * (blobs == blob)[..., None]
                found.append(
                    replace(sighting, classes=classes, trust=self._trust(sighting.overview, probabilities, classes))
                )
        return found

    @functools.cached_property
    def _turns(self) -> list[np.ndarray]:
        """Of the atlas in its plane, about the middle of its labels."""
        middle = translation(np.average(self._atlas.centres, axis=0, weights=self._atlas.volumes + 1e-9))
        to_atlas = self._atlas.to_scan @ middle
        turns = [from_matvec(Rotation.from_euler("x", angle, degrees=True).as_matrix()) for angle in TURNS]
        return [to_atlas @ turn @ np.linalg.inv(to_atlas) for turn in turns]


def judge_by_segmenter(run: Run) -> Callable[[np.ndarray], float]:
    """In a well placed scan the U-Net is sure of its labels, and they lie where the atlas's do."""
    atlases, count = tensors.Atlases(run, 1), len(run.table)
    segment, atlas = Segmentation(run.load_model("segmenter"), atlases), run.array("classes")[0]

    def judge(image: np.ndarray) -> float:
        classes, margin = segment.one_way(image)
        classes = largest_pieces(classes, atlases.pieces)
        return float(np.mean(certainties(classes, margin, count)) * agreement(classes, atlas, count) ** 0.25)

    return judge
