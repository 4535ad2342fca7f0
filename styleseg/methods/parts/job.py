"""What a method is given to work with."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from styleseg.engine.cluster import Cluster
from styleseg.engine.learner import Learner
from styleseg.engine.stages import Each, Example, Work
from styleseg.inference.tensors import Atlases
from styleseg.methods import costs
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.cohort import Cohort
from styleseg.run.folder import Run
from styleseg.run.settings import Settings
from styleseg.run.trained import TrainedModel

import keras
import tensorflow as tf


@dataclass(frozen=True)
class Job:
    run: Run
    cohort: Cohort
    atlases: Atlases
    cluster: Cluster
    extra: Cohort | None = None  # a second labelled set
    located: PseudoLabels | None = None  # a localiser's labels

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def trained(self) -> TrainedModel:
        return self.atlases.trained

    @property
    def voxels(self) -> int:
        return math.prod(self.run.space.shape)

    def patch_seconds(self, shape: tuple[int, ...]) -> float:
        """The expected time of one pass of the U-Net over a patch, forward and back."""
        keeps_slices = self.run.space.slice_axis is not None
        return costs.patch_seconds(self.settings.networks, math.prod(shape), len(self.run.table), keeps_slices)

    @functools.cached_property
    def pool(self) -> list[int]:
        """The scans that are warped to and labelled between phases. Their number is bounded, whatever the cohort's."""
        shuffled = np.random.default_rng(self.settings.seed).permutation(len(self.cohort))
        return self.cohort.by_patient(shuffled.tolist())[: self.settings.schedule.pool]

    def atlases_for(self, scan: int) -> list[int]:
        """Those that are warped to a scan of the pool. Among many atlases, the scans take turns."""
        count, each = len(self.atlases), self.settings.schedule.warps_a_scan
        if not 0 < each < count:
            return list(range(count))
        turn = self.pool.index(scan)
        first = (turn * each + turn * each // count) % count  # Each round starts one further, for other companions.
        return [(first + offset) % count for offset in range(each)]

    def pick_atlas(self, scan: int, rng: np.random.Generator) -> int:
        atlases = self.atlases_for(scan)
        return atlases[rng.integers(len(atlases))]

    def each(self, name: str, scans: list[int], work: Work, cost: float) -> Each:
        # Not in the cache: these results come from weights that are gone by the time of a resume.
        return Each(name, scans, work, cost, self.run.checkpoints / "scans")

    def labelling(self, name: str, work: Work, cost: float, selective: bool) -> PseudoLabels:
        return PseudoLabels(**vars(self.each(name, self.pool, work, cost)), selective=selective)

    def learner(self, name: str, model: keras.Model, loss: Callable[[Example], tf.Tensor]) -> Learner:
        """The model is saved as `name`.keras in the run folder."""
        return Learner(name, model, loss, self.settings.engine.optimizer, self.cluster)
