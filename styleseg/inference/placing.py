"""Place a scan as a finished run does. TensorFlow loads only if a network has a say."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.geometry.mismatch import measure
from data_util.geometry.space import Placed
from styleseg.run.trained import LOCALISER, TrainedModel
from styleseg.runtime.second_process import in_a_second_process

if TYPE_CHECKING:
    from styleseg.inference.rating import Rating

SMALL = 2_000_000  # voxels of an atlas, below which placing a scan takes longer than segmenting it
POOR, LEAST_DEVIATION = 3.0, 0.025  # deviations below the usual correlation, from which on the cause is looked for


class Placing:
    def __init__(self, trained: TrainedModel) -> None:
        self._trained, self._space = trained, trained.space
        has_network, how = LOCALISER in trained.network_names, trained.space.preprocessing
        self._can_rate = "segmenter" in trained.network_names and (has_network or not trained.older.trusts_placing)
        self._proposals: Callable[[Scaled], list[Placed]] = self._aligned
        self._corrected: Callable[[Scaled, Placed, np.ndarray], Placed] | None = None
        if has_network and how.is_localised and how.matches:
            from styleseg.inference.localise import Localisation

            localisation = Localisation(trained, trained.network(LOCALISER))
            self._proposals, self._corrected = localisation.proposals, localisation.corrected
        elif has_network and how.is_localised:
            from styleseg.inference.stored_localiser import StoredLocalisation

            rate = (lambda image: self._rate(image).rating) if self._can_rate else None
            self._proposals = StoredLocalisation(trained, trained.network(LOCALISER), rate).proposals
        elif has_network:
            from styleseg.inference.cascade import Cascade

            cascade = Cascade(trained, trained.network(LOCALISER))
            self._proposals = lambda scan: [cascade.place(scan, one) for one in self._aligned(scan)]
        elif trained.space.atlas.data.size < SMALL:
            self._proposals = in_a_second_process(self._aligned)

    def _aligned(self, scan: Scaled) -> list[Placed]:
        return self._space.proposals(scan) if self._can_rate else [self._space.place(scan)]

    @functools.cached_property
    def _rate(self) -> "Rating":
        from styleseg.inference.rating import Rating

        return Rating(self._trained)

    def __call__(self, scan: Scaled) -> Placed:
        placed, typical = self._chosen(scan), self._trained.typical or {}
        usual, deviation = typical.get("alignment", (-1, 0))
        if placed.correlation > usual - POOR * max(deviation, LEAST_DEVIATION) or scan.further:
            return placed
        classes = np.array(self._trained.reference_classes)
        return replace(placed, mismatch=measure(self._space.atlas, classes, [scan], rotates=False)[0])

    def _chosen(self, scan: Scaled) -> Placed:
        """The first pose stands, unless the U-Net rates another clearly higher. Among many, one may win by chance."""
        proposals = self._proposals(scan)
        if not (self._can_rate and (proposals[1:] or self._corrected)):
            return proposals[0]
        rated = [self._rate(one.image) for one in proposals]
        ratings = np.array([one.rating for one in rated])
        ratings[0] += self._trained.settings.inference.localiser_margin
        best = int(np.argmax(ratings))
        return self._corrected(scan, proposals[best], rated[best].classes) if self._corrected else proposals[best]
