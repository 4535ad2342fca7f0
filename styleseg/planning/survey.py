"""Look at a cohort before training on it: how well its scans align to the atlas by their intensities alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_util.datasets.case import Case
from data_util.formats.reading import read_scan
from data_util.geometry.space import Space
from styleseg.runtime.ahead import ahead
from styleseg.runtime.console import progress

SAMPLE = 8  # scans, which decide the settings
ALIKE = 0.85  # a correlation from which on alignment can be relied on
IN_A_BODY, SMALL = 0.7, 0.3  # of the atlas's tissue, at most, lies in the box around its labels


@dataclass(frozen=True)
class Survey:
    """The lower quartile of the scans' `correlation`, and the share of the atlas's tissue that is `covered`."""

    correlation: float
    covered: float

    @property
    def varied(self) -> bool:
        return self.correlation < ALIKE

    @property
    def in_a_body(self) -> bool:
        """Not in a crop, and not in a head, which is much the same in everyone."""
        return self.varied and self.covered < IN_A_BODY

    @property
    def needs_finder(self) -> bool:
        """Organs that fill much of a body are aligned with it. A small one may lie anywhere."""
        return self.varied and self.covered < SMALL


def correlations(space: Space, cases: Sequence[Case], orientation: str | None, shown: bool = False) -> np.ndarray:
    def correlation(case: Case) -> float:
        return space.place(space.scale(read_scan(case.image, orientation))).correlation

    found = []
    with progress("aligning scans", shown) as show:
        for done in ahead(correlation, cases, 2):
            found.append(done.result())
            show(len(found) / len(cases), f"scan {len(found)} of {len(cases)}")
    return np.array(found)


def survey(space: Space, cases: Sequence[Case], orientation: str | None) -> Survey:
    sample = [cases[index] for index in np.linspace(0, len(cases) - 1, min(len(cases), SAMPLE)).round().astype(int)]
    corners = space.matrix @ np.array([[0, 0, 0, 1], [*space.shape, 1]]).T
    box = tuple(slice(max(int(low), 0), int(np.ceil(high))) for low, high in corners[:3])
    covered = np.count_nonzero(space.atlas.data[box]) / np.count_nonzero(space.atlas.data)
    return Survey(float(np.percentile(correlations(space, sample, orientation), 25)), float(covered))
