"""Which scans may teach. A scan whose labels went wrong would hand its errors on."""

import functools
from dataclasses import replace

import numpy as np

from styleseg.engine.stages import Each
from styleseg.runtime.console import counted, say

MOST_DOUBT = 1.2  # times the median scan's
SLIGHT_DOUBT = 0.02  # more is always allowed, so that a cohort of good scans keeps them all


def trusted(trusts: np.ndarray) -> np.ndarray:
    """Which of the scans, with `trusts` from 0 to 1, are not much more doubtful than the median one."""
    return 1 - trusts <= MOST_DOUBT * np.median(1 - trusts) + SLIGHT_DOUBT


class Teachers:
    """The scans that may teach, of a stage that gives each its "classes" and its "trust".

    Unless `selective`, all may.
    """

    def __init__(self, labels: Each, selective: bool) -> None:
        self.stage, self._selective = replace(labels, show=self._announce if selective else None), selective
        self.read = labels.read

    @functools.cached_property
    def scans(self) -> list[int]:
        """Known once the stage has run."""
        reached = [scan for scan in self.stage.scans if self.stage.has(scan)]
        if not self._selective:
            return reached
        chosen = trusted(np.array([self.read(scan, "trust")[0] for scan in reached]))
        return [scan for scan, teaches in zip(reached, chosen, strict=True) if teaches]

    def has(self, scan: int) -> bool:
        return scan in self.scans

    def pick(self, rng: np.random.Generator) -> int:
        return next(int(scan) for scan in rng.permutation(self.stage.scans) if self.has(scan))

    def have_settled(self, least: float) -> bool:
        """Whether their mean "steadiness" reaches `least`. With 0, they never settle."""
        return bool(least) and bool(np.mean([self.read(scan, "steadiness")[0] for scan in self.scans]) >= least)

    def _announce(self) -> None:
        say(f"Trusted {len(self.scans)} of {counted(sum(map(self.stage.has, self.stage.scans)), 'scan')}.")
