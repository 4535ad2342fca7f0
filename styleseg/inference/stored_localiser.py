"""Place a scan by the localiser of an earlier release, as that release did. Such a run has no matching."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import translation
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.inference.localise import SURE, Localisation
from styleseg.inference.location import Location
from styleseg.run.trained import TrainedModel

ROTATION_MUST_GAIN = 0.02  # in quality, over the scan as its header has it
LIKELY, WELL_RATED = 0.6, 0.7  # a quality below SURE, and the U-Net's rating with which it is enough
MOST_BLOBS, MOST_CANDIDATES = 3, 6


class StoredLocalisation(Localisation):
    """`rate` scores how well an image in the working space is placed."""

    def __init__(self, trained: TrainedModel, model: UNet, rate: Callable[[np.ndarray], float] | None) -> None:
        super().__init__(trained, model)
        self._rate, self._margin = rate, trained.settings.inference.localiser_margin
        self._may_stop_early = not trained.older.trusts_placing

    def proposals(self, scan: Scaled) -> list[Placed]:
        """Only one: the best rated of all that the localiser sees, also when rotated on the spot."""
        rate, upright = self._rate, self.locate(self.coarse_scan(scan))
        placed, is_likely = self.placed(scan, upright), self._may_stop_early and upright.quality >= LIKELY
        if upright.quality >= SURE or (rate and is_likely and rate(placed.image) >= WELL_RATED):
            return [placed]
        locations = [upright, *(self.locate(upright.coarse, quarters) for quarters in (1, 2, 3))]
        locations.sort(key=lambda one: ROTATION_MUST_GAIN * bool(one.quarters) - one.quality)
        if locations[0].quality >= SURE or rate is None:
            return [self.placed(scan, locations[0])]

        def winner(poses: Sequence[np.ndarray]) -> int:
            scores = [rate(self.space.place_at(scan, one).image) for one in poses]
            return int(np.argmax(scores)) if max(scores) > scores[0] + self._margin else 0

        others = [other for one in locations for other in self._blobs(one)]
        candidates = sorted([*locations, *others], key=lambda one: -one.quality)[:MOST_CANDIDATES]
        chosen = candidates[winner([one.pose for one in candidates])]
        rotated = [chosen.pose @ self._rotation(degrees) for degrees in range(0, 360, 45)]
        return [self.placed(scan, replace(chosen, pose=rotated[winner(rotated)]))]

    def _blobs(self, location: Location) -> list[Location]:
        """Each of the largest connected blobs, as if it were all that had been seen."""
        blobs = ndimage.label(location.probabilities.argmax(-1) > 0)[0]
        largest = np.argsort(-np.bincount(blobs.ravel())[1:])[:MOST_BLOBS] + 1
        masked = (location.probabilities * (blobs == blob)[..., None] for blob in largest)
        alone = (self._atlas.location(location.coarse, one, location.quarters) for one in masked)
        return [other for other in alone if not np.array_equal(other.classes, location.classes)]

    def _rotation(self, degrees: int) -> np.ndarray:
        """Of the atlas in its plane, about the middle of its labels."""
        layout = self._atlas.layout
        to_atlas = layout.to_scan @ translation(np.average(layout.centres, axis=0, weights=layout.volumes + 1e-9))
        rotation = from_matvec(Rotation.from_euler("x", degrees, degrees=True).as_matrix())
        return to_atlas @ rotation @ np.linalg.inv(to_atlas)
