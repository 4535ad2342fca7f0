"""Rank scans by how good an atlas each would make, from the images alone."""

from collections.abc import Sequence

import numpy as np

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.intensity import Scaled, scale
from data_util.geometry.space import Space
from styleseg.runtime.ahead import ahead

VOXELS = 100_000  # of the grid on which scans are compared
TELLING = 0.5  # If the best correlation is lower, the ranking reflects body shape and pose rather than the organ.


def rank(cases: Sequence[Case], orientation: str | None) -> list[tuple[Case, float]]:
    """Each scan's mean correlation with the others after affine alignment, highest first."""

    def read(case: Case) -> Scaled:
        return scale(read_case(case, orientation).frame(0))

    if len(cases) < 3:
        return [(case, float("nan")) for case in cases]
    # The first scan may be an odd one, so a trial on a few scans picks the reference for all.
    reference = cases[0]
    for compared in (cases[:8], cases):
        scan = read(reference)
        space = Space.around(scan, scan.data > 0, (), VOXELS, 1, n4=False)
        total, rows = 0.0, np.empty((len(compared), np.prod(space.shape)), np.float16)
        aligned = ahead(space.place, map(read, compared), 2)
        for index, placed in enumerate(tracked("comparing scans", aligned, len(compared), shown=compared is cases)):
            values = placed.result().image.ravel()
            rows[index] = standard = (values - values.mean()) / (values.std() + 1e-9)
            total = total + standard
        scores = [(float(np.mean(row * total)) - 1) / (len(compared) - 1) for row in rows]
        ranking = sorted(zip(compared, scores, strict=True), key=lambda pair: -pair[1])
        reference = ranking[0][0]
    return ranking
