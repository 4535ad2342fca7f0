"""What a method is given to work with."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from styleseg.engine.cluster import Cluster
from styleseg.engine.learner import Learner
from styleseg.engine.stages import Each, Example
from styleseg.inference.tensors import Atlases
from styleseg.methods.parts.trust import Teachers
from styleseg.run.cohort import Cohort
from styleseg.run.folder import Run
from styleseg.run.settings import Settings

import keras
import tensorflow as tf


@dataclass(frozen=True)
class Job:
    run: Run
    cohort: Cohort
    atlases: Atlases
    cluster: Cluster
    extra: Cohort | None = None  # a second labelled set
    found: Teachers | None = None  # a finder's labels

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def voxels(self) -> int:
        return math.prod(self.run.space.shape)

    @property
    def pool(self) -> list[int]:
        """The scans that are warped to and labelled between phases. Their number is bounded, whatever the cohort's."""
        return np.random.default_rng(self.settings.seed).permutation(len(self.cohort))[: self.settings.pool].tolist()

    def atlases_for(self, scan: int) -> list[int]:
        """Those that are warped to a scan of the pool. Among many atlases, the scans take turns."""
        count, each = len(self.atlases), self.settings.warps_a_scan
        if not 0 < each < count:
            return list(range(count))
        turn = self.pool.index(scan)
        first = (turn * each + turn * each // count) % count  # Each round starts one further, for other companions.
        return [(first + offset) % count for offset in range(each)]

    def pick_atlas(self, scan: int, rng: np.random.Generator) -> int:
        atlases = self.atlases_for(scan)
        return atlases[rng.integers(len(atlases))]

    def each(self, name: str, scans: list[int], work: Callable[[int], Mapping[str, np.ndarray]], cost: float) -> Each:
        # Not in the cache: these results come from weights that are gone by the time of a resume.
        return Each(name, scans, work, cost, self.run.checkpoints)

    def learner(self, name: str, model: keras.Model, loss: Callable[[Example], tf.Tensor]) -> Learner:
        """The model is saved as `name`.keras in the run folder."""
        return Learner(name, model, loss, self.settings.optimizer, self.cluster)
