"""Find a small organ in a whole scan. A network says what it sees, and matching says where the organ may lie."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.inference import tensors
from styleseg.inference.location import CoarseAtlas, Location, probabilities_of
from styleseg.inference.signals import agreement
from styleseg.run.trained import TrainedModel

SURE = 0.75  # a quality from which on nothing else is tried
NEAR = 1, 17, 17  # voxels: the box around each of a match's labels, within which the network's labels count
FAIR_CORRELATION = 0.1  # is added to a local correlation, so that it never rules a location out alone
SAME_LOCATION = 0.8  # the Dice from which on two locations count as one


class Localisation:
    """A run's localiser, applied to whole scans."""

    def __init__(self, trained: TrainedModel, model: UNet) -> None:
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

    def _quarters(self, coarse: CoarseScan, to_scan: np.ndarray) -> int:
        """By how many right angles a scan must be rotated in its plane, to lie most like the atlas at a pose."""
        to_coarse = (np.linalg.inv(coarse.rotated(one).matrix) @ to_scan @ self._atlas.matrix for one in range(4))
        return int(np.argmax([np.trace(matrix[1:3, 1:3]) for matrix in to_coarse]))

    def candidates(self, scan: Scaled) -> list[Location]:
        """The best first. Unless the network is sure, its labels are also taken near each match alone."""
        locate = functools.cache(functools.partial(self.locate, coarse := self.coarse_scan(scan)))
        if locate(0).quality >= SURE:
            return [locate(0)]
        matcher, found = self.space.matchers[scan.lead], [locate(0)]
        view = matcher.view(self.space.for_alignment(scan, scan.lead))
        for match in matcher(view, rotates=self.space.preprocessing.search):
            whole = locate(self._quarters(coarse, match.matrix))
            near = ndimage.maximum_filter(self._atlas.laid(whole.coarse, match.matrix) > 0, NEAR)
            found += [whole, self._atlas.location(whole.coarse, whole.probabilities * near[..., None], whole.quarters)]

        def score(location: Location) -> float:
            return location.quality * (matcher.score(view, location.pose) + FAIR_CORRELATION)

        return list(_distinct(sorted(found, key=score, reverse=True)))

    def placed(self, scan: Scaled, location: Location) -> Placed:
        return replace(self.space.place_at(scan, location.pose), location_quality=location.quality)

    def proposals(self, scan: Scaled) -> list[Placed]:
        return [self.placed(scan, location) for location in self.candidates(scan)]

    def corrected(self, scan: Scaled, placed: Placed, classes: np.ndarray) -> Placed:
        """Placed again, by the `classes` that the U-Net finds in `placed`. They are finer than the localiser's."""
        if not classes.any():
            return placed
        order = np.roll(np.arange(3), -int(np.argmax(self._steps)))
        matrix, classes = placed.matrix[:, [*order, 3]], classes.transpose(order)
        view = CoarseScan(classes, matrix, np.linalg.norm((scan.affine @ matrix)[:3, :3], axis=0))
        moved = self.space.place_at(scan, self._atlas.pose(view, classes))
        return replace(moved, location_quality=placed.location_quality)


def _distinct(locations: list[Location]) -> Iterator[Location]:
    for index, one in enumerate(locations):
        same_way = [other for other in locations[:index] if other.quarters == one.quarters]
        if all(
            agreement(one.classes, other.classes, one.probabilities.shape[-1]) < SAME_LOCATION for other in same_way
        ):
            yield one
