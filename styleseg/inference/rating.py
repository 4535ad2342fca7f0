"""Rate a scan's placing. In a well placed scan the U-Net is sure of its labels, and they lie where the atlas's do."""

from typing import NamedTuple

import numpy as np

from data_util.geometry.components import largest_components
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import agreement, certainties
from styleseg.inference.tensors import Atlases
from styleseg.run.trained import TrainedModel


class Rated(NamedTuple):
    """The `rating` is from 0 to 1. The U-Net's `classes` are (x, y, z) in the working space."""

    rating: float
    classes: np.ndarray


class Rating:
    def __init__(self, trained: TrainedModel) -> None:
        self._trained, self._atlases = trained, Atlases(trained, 1)
        self._segment = Segmentation(trained.network("segmenter"), self._atlases)

    def __call__(self, image: np.ndarray) -> Rated:
        classes, margin = self._segment.one_way(image)
        classes, count = largest_components(classes, self._atlases.components), len(self._trained.table)
        in_place = agreement(classes, self._trained.classes[0], count)
        return Rated(float(np.mean(certainties(classes, margin, count)) * in_place**0.25), classes)
