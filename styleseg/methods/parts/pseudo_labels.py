"""Pseudo-labels, and the selection of the scans that train with them. Wrong labels would spread their errors."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from data_util.console import counted, say
from data_util.errors import warn
from styleseg.engine.stages import Each
from styleseg.methods.parts.lost_structures import Reader, Recovered

MOST_SHORTFALL = 1.2  # the largest 1 - quality that is selected, as a multiple of the median scan's
SLIGHT_SHORTFALL = 0.02  # more is always allowed, so that a cohort of good scans keeps them all


def select(qualities: np.ndarray) -> np.ndarray:
    """Which of the scans, with `qualities` from 0 to 1, are not much worse than the median one."""
    return 1 - qualities <= MOST_SHORTFALL * np.median(1 - qualities) + SLIGHT_SHORTFALL


@dataclass(frozen=True)
class PseudoLabels(Each):
    """A stage that gives each scan its "classes" and their "quality". Unless it is `selective`, all scans train.

    `recover` looks for lost structures, given the scans that have been labelled, and `read`.
    """

    selective: bool = False
    recover: Callable[[Sequence[int], Reader], list[Recovered]] | None = None

    @functools.cached_property
    def _recovered(self) -> list[Recovered]:
        scans = [scan for scan in self.scans if self.has(scan)]
        return self.recover(scans, self.read) if self.recover else []

    def classes(self, scan: int) -> np.ndarray:
        """(x, y, z), with the recovered structures, and UNKNOWN where one of them may lie."""
        if not self._recovered:
            return self.read(scan, "classes")
        classes = self.read(scan, "classes").astype(np.int16)
        for one in self._recovered:
            one.put_into(classes, scan)
        return classes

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
        for one in self._recovered:
            warn(
                f"the U-Net finds little or none of {one.name} in the scans. Near its place in the atlas, "
                f"{len(one.masks)} of the scans show an organ that has no label. Training now learns that organ as "
                f"{one.name}. Check the result, or label a more typical scan."
            )
        if self.selective:
            scans = counted(sum(map(self.has, self.scans)), "scan")
            say(f"Selected {len(self.selected)} of {scans} for training, by the quality of their predicted labels.")
