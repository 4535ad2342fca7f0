"""What a method's schedule is made of. Stages only describe work; the loop does it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data_util.files.arrays import read_array, write_array
from data_util.files.atomic import write_text

if TYPE_CHECKING:
    from styleseg.engine.learner import Learner

Example = dict[str, Any]  # tensors, each with a batch axis of length 1
Examples = Callable[[np.random.Generator], Example]
Work = Callable[[int], Mapping[str, np.ndarray]]  # from a scan's number to its arrays


@dataclass(frozen=True)
class Fit:
    """Train `learner` for `steps`. An example must depend on nothing but its generator.

    `cost` is a guess at the seconds a step takes on two CPU cores; the loop corrects it as it goes.
    `size` names the setting that bounds a step's memory.
    After the last step, every worker calls `finish`, and then the chief calls `show`.
    """

    name: str
    learner: "Learner"
    examples: Examples
    steps: int
    rate: float
    cost: float
    size: str = "patch"
    show: Callable[[], None] | None = None
    finish: Callable[[], None] | None = None

    @property
    def kind(self) -> str:
        return self.learner.name


@dataclass(frozen=True)
class Each:
    """Run `work` on each of `scans` with the networks frozen, and keep its arrays on disk for later stages.

    `cost` is a guess at the seconds a scan takes. Under a time limit, the last scans may be left out.
    """

    name: str
    scans: list[int]
    work: Work
    cost: float
    root: Path

    def show(self) -> None:
        """The chief calls it after the last scan."""

    @property
    def kind(self) -> str:
        return self.name.split()[0]

    @property
    def steps(self) -> int:
        return len(self.scans)

    def _path(self, scan: int, part: str) -> Path:
        return self.root / self.name.replace(" ", "-") / f"{scan}-{part}"

    def make(self, scan: int) -> None:
        results = self.work(scan)
        for key, array in results.items():
            write_array(self._path(scan, f"{key}.npy"), array)
        if results:
            write_text(self._path(scan, "done"), "")

    def has(self, scan: int) -> bool:
        return self._path(scan, "done").exists()

    def pick(self, rng: np.random.Generator) -> int:
        """A random scan among those that this stage has processed."""
        return next(int(scan) for scan in rng.permutation(self.scans) if self.has(scan))

    def read(self, scan: int, key: str) -> np.ndarray:
        return read_array(self._path(scan, f"{key}.npy"))


Stage = Fit | Each
