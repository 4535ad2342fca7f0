"""What segmenting needs of a run. It has no paths, and knows nothing of the training scans."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from data_util.geometry.space import Space
from data_util.labels.table import LabelTable
from styleseg.run.migrations import Older
from styleseg.run.settings import Settings

LOCALISER = "finder"  # the name of the localiser's file, as released


@dataclass(frozen=True)
class TrainedModel:
    """While a run is being trained, it has no networks yet.

    `images` and `classes` stack the atlases in the working space: the user's first, then any mirror images. `known` is
    0 where their classes are only a guess. `reference_classes` are the first atlas's on its own grid, and `shares` are
    as in prior.py. `network` gives each of the `network_names`. `id` and `typical` are as in `Outcome`.
    """

    id: str
    settings: Settings
    table: LabelTable
    space: Space
    images: np.ndarray
    classes: np.ndarray
    known: np.ndarray | None
    reference_classes: np.ndarray
    shares: np.ndarray
    atlas_in_itk: np.ndarray | None
    older: Older
    network: Callable[[str], Any]
    network_names: tuple[str, ...]
    typical: Mapping[str, list[float]] | None

    def with_networks(self, networks: Mapping[str, Any]) -> "TrainedModel":
        """Their typical quality signals are not known."""
        return replace(self, id="", network=networks.__getitem__, network_names=tuple(networks), typical=None)
