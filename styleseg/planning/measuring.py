"""Take a cohort's fingerprint, before anything about its training is decided."""

from collections.abc import Sequence

import numpy as np

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.errors import within_memory
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import in_hounsfield
from data_util.geometry.space import Space
from data_util.volume import Volume
from styleseg.run.plan import Fingerprint
from styleseg.runtime.ahead import ahead

SAMPLE = 8  # scans, which are aligned for it


def correlations(space: Space, cases: Sequence[Case], orientation: str | None, shown: bool = False) -> np.ndarray:
    def correlation(case: Case) -> float:
        with within_memory(case.image):
            return space.place(space.scale(read_scan(case.image, orientation))).correlation

    aligned = tracked("aligning scans", ahead(correlation, cases, 2), len(cases), shown)
    return np.array([done.result() for done in aligned])


def take_fingerprint(
    space: Space, scan: Volume, structures: int, cases: Sequence[Case], orientation: str | None
) -> Fingerprint:
    """`space` lies closely around the labels of the atlas `scan`, and places scans by affine alignment."""
    sample = [cases[index] for index in np.linspace(0, len(cases) - 1, min(len(cases), SAMPLE)).round().astype(int)]
    atlas, corners = space.atlas, space.matrix @ np.array([[0, 0, 0, 1], [*space.shape, 1]]).T
    box = tuple(slice(max(int(low), 0), int(np.ceil(high))) for low, high in corners[:3])
    return Fingerprint(
        scans=len(cases),
        structures=structures,
        modality="CT" if in_hounsfield(scan) else "MR",
        shape=atlas.data.shape,
        spacing=tuple(atlas.spacing.tolist()),
        anisotropy=float(atlas.spacing.max() / np.median(atlas.spacing)),
        correlation=float(np.percentile(correlations(space, sample, orientation), 25)),
        labelled_share=float(np.count_nonzero(atlas.data[box]) / np.count_nonzero(atlas.data)),
    )
