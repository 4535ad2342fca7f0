"""Pseudo-labels, and the selection of the scans that train with them. Wrong labels would spread their errors."""

import functools
from dataclasses import dataclass

import numpy as np

from data_util.console import counted, say
from styleseg.engine.stages import Each

MOST_SHORTFALL = 1.2  # the largest 1 - quality that is selected, as a multiple of the median scan's
SLIGHT_SHORTFALL = 0.02  # more is always allowed, so that a cohort of good scans keeps them all


def select(qualities: np.ndarray) -> np.ndarray:
    """Which of the scans, with `qualities` from 0 to 1, are not much worse than the median one."""
    return 1 - qualities <= MOST_SHORTFALL * np.median(1 - qualities) + SLIGHT_SHORTFALL


@dataclass(frozen=True)
class PseudoLabels(Each):
    """A stage that gives each scan its "classes" and their "quality". Unless it is `selective`, all scans train."""

    selective: bool = False

    @functools.cached_property
    def selected(self) -> list[int]:
        """Known once the stage has run."""
        reached = [scan for scan in self.scans if self.has(scan)]
        if not self.selective:
            return reached
        return np.compress(select(np.array([self.read(scan, "quality")[0] for scan in reached])), reached).tolist()

    def pick(self, rng: np.random.Generator) -> int:
        return next(int(scan) for scan in rng.permutation(self.scans) if scan in self.selected)

    def show(self) -> None:
        if self.selective:
            scans = counted(sum(map(self.has, self.scans)), "scan")
            say(f"Selected {len(self.selected)} of {scans} for training, by the quality of their predicted labels.")
