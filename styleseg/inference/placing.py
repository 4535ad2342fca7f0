"""Place a scan as a finished run does. TensorFlow loads only if a network has a say."""

import functools
from collections.abc import Callable

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from styleseg.inference.choosing import clear_winner
from styleseg.run.trained import LOCALISER, TrainedModel
from styleseg.runtime.second_process import in_a_second_process

SMALL = 2_000_000  # voxels of an atlas, below which placing a scan takes longer than segmenting it


class Placing:
    def __init__(self, trained: TrainedModel) -> None:
        self.trained, self._localisation, self._cascade = trained, None, None
        self._can_rate = "segmenter" in trained.network_names
        is_apart = trained.space.atlas.data.size < SMALL and not trained.settings.has_localiser
        self._is_checked = self._can_rate and not trained.older.trusts_placing
        self._proposals = in_a_second_process(self._propose) if is_apart else self._propose
        if trained.settings.has_localiser:
            from styleseg.inference.localise import Localisation

            self._localisation = Localisation(
                trained, trained.network(LOCALISER), self._rate if self._can_rate else None
            )
        elif trained.settings.space.placing == "cascade":
            from styleseg.inference.cascade import Cascade

            self._cascade = Cascade(trained, trained.network(LOCALISER))

    @functools.cached_property
    def _rate(self) -> Callable[[np.ndarray], float]:
        from styleseg.inference.localise import rating_by_segmenter

        return rating_by_segmenter(self.trained)

    def _propose(self, scan: Scaled) -> list[Placed]:
        return self.trained.space.proposals(scan) if self._is_checked else [self.trained.space.place(scan)]

    def _corrected(self, scan: Scaled, aligned: Placed) -> Placed:
        return self._cascade.place(scan, aligned) if self._cascade else aligned

    def __call__(self, scan: Scaled) -> Placed:
        """Intensities alone may favour a wrong pose, so a header is overruled only if the U-Net agrees."""
        if self._localisation:
            return self._localisation.place(scan)
        poses = [self._corrected(scan, aligned) for aligned in self._proposals(scan)]
        if len(poses) == 1:
            return poses[0]
        return poses[
            clear_winner([self._rate(one.image) for one in poses], self.trained.settings.inference.localiser_margin)
        ]
