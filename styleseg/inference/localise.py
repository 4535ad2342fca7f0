"""Find the organ in a whole scan with a network that needs no alignment, and place the scan by what it finds."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.components import largest_components
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import translation
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.inference import tensors
from styleseg.inference.choosing import clear_winner
from styleseg.inference.location import CoarseAtlas, Location, probabilities_of
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import agreement, certainties
from styleseg.run.trained import TrainedModel

ROTATION_MUST_GAIN = 0.02  # in quality, over the scan as its header has it
SURE = 0.75  # a quality from which on nothing else is tried
LIKELY, WELL_RATED = 0.6, 0.7  # a lesser quality, and the rating with which it will do as well
MOST_BLOBS, MOST_CANDIDATES = 3, 6
ROTATIONS = (45, 90, 135, 180, 225, 270, 315)  # degrees


class Localisation:
    """A run's localiser, applied to whole scans. `rate` scores how well an image in the working space is placed."""

    def __init__(self, trained: TrainedModel, model: UNet, rate: Callable[[np.ndarray], float] | None = None) -> None:
        self._rate, self._margin = rate, trained.settings.inference.localiser_margin
        self._likely = SURE if trained.older.trusts_placing else LIKELY
        assert trained.space.preprocessing.coarse_spacing
        self.space, self.model, self._steps = trained.space, model, trained.space.preprocessing.coarse_spacing
        self._atlas = CoarseAtlas(trained, self.coarse_scan(trained.space.atlas))

    def coarse_scan(self, scan: Scaled) -> CoarseScan:
        return CoarseScan.of(scan, self.space.atlas, self._steps).with_even_brightness(self.space.preprocessing.windows)

    def locate(self, coarse: CoarseScan, quarters: int = 0) -> Location:
        """Eager, as each scan has its own size."""
        rotated, multiple = coarse.rotated(quarters), self.model.block[1] * 2 ** len(self.model.down)
        _, rows, columns = rotated.shape
        padded = np.pad(
            rotated.image.reshape(*rotated.shape, -1), [(0, 0), (0, -rows % multiple), (0, -columns % multiple), (0, 0)]
        )
        probabilities = probabilities_of(self.model, tensors.image(padded))[:, :rows, :columns]
        return self._atlas.location(rotated, probabilities, quarters)

    def _locations(self, upright: Location) -> list[Location]:
        """The four ways in which a scan can lie in its plane, best first."""
        locations = [upright, *(self.locate(upright.coarse, quarters) for quarters in (1, 2, 3))]
        return sorted(locations, key=lambda one: ROTATION_MUST_GAIN * bool(one.quarters) - one.quality)

    def search(self, scan: Scaled, enough: float = SURE) -> Location:
        """The scan is rotated only if it has not `enough` quality as it lies."""
        upright = self.locate(self.coarse_scan(scan))
        return upright if upright.quality >= enough else self._locations(upright)[0]

    def placed(self, scan: Scaled, location: Location) -> Placed:
        return replace(
            self.space.place_at(scan, self._atlas.pose(location.coarse, location.classes)),
            location_quality=location.quality,
        )

    def place(self, scan: Scaled) -> Placed:
        """Where the localiser doubts, the best rated of all that it saw wins, also when rotated on the spot."""
        if (rate := self._rate) is None:
            return self.placed(scan, self.search(scan))
        upright = self.locate(self.coarse_scan(scan))
        if upright.quality >= self._likely:
            placed = self.placed(scan, upright)
            if upright.quality >= SURE or rate(placed.image) >= WELL_RATED:
                return placed
        locations = self._locations(upright)
        if locations[0].quality >= SURE:
            return self.placed(scan, locations[0])
        others = [other for one in locations for other in self._elsewhere(one)]
        candidates = sorted([*locations, *others], key=lambda one: -one.quality)[:MOST_CANDIDATES]

        def score(to_scan: np.ndarray) -> float:
            return rate(self.space.place_at(scan, to_scan).image)

        poses = [self._atlas.pose(one.coarse, one.classes) for one in candidates]
        scores = [score(one) for one in poses]
        chosen = clear_winner(scores, self._margin)
        rotated = [poses[chosen] @ rotation for rotation in self._rotations]
        best = [poses[chosen], *rotated][clear_winner([scores[chosen], *map(score, rotated)], self._margin)]
        return replace(self.space.place_at(scan, best), location_quality=candidates[chosen].quality)

    def _elsewhere(self, location: Location) -> list[Location]:
        """Each of the largest connected blobs, as if it were all that had been seen."""
        blobs = ndimage.label(location.probabilities.argmax(-1) > 0)[0]
        alone = (
            self._atlas.location(
                location.coarse, location.probabilities * (blobs == blob)[..., None], location.quarters
            )
            for blob in np.argsort(-np.bincount(blobs.ravel())[1:])[:MOST_BLOBS] + 1
        )
        return [other for other in alone if not np.array_equal(other.classes, location.classes)]

    @functools.cached_property
    def _rotations(self) -> list[np.ndarray]:
        """Of the atlas in its plane, about the middle of its labels."""
        layout = self._atlas.layout
        to_atlas = layout.to_scan @ translation(np.average(layout.centres, axis=0, weights=layout.volumes + 1e-9))
        rotations = [from_matvec(Rotation.from_euler("x", angle, degrees=True).as_matrix()) for angle in ROTATIONS]
        return [to_atlas @ rotation @ np.linalg.inv(to_atlas) for rotation in rotations]


def rating_by_segmenter(trained: TrainedModel) -> Callable[[np.ndarray], float]:
    """In a well placed scan the U-Net is sure of its labels, and they lie where the atlas's do."""
    atlases, count = tensors.Atlases(trained, 1), len(trained.table)
    segment, atlas = Segmentation(trained.network("segmenter"), atlases), trained.classes[0]

    def rate(image: np.ndarray) -> float:
        classes, margin = segment.one_way(image)
        classes = largest_components(classes, atlases.components)
        return float(np.mean(certainties(classes, margin, count)) * agreement(classes, atlas, count) ** 0.25)

    return rate
