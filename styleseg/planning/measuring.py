"""Take a cohort's fingerprint, before anything about its training is decided."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import within_memory
from data_util.geometry.intensity import in_hounsfield
from data_util.geometry.space import Space
from styleseg.run.labelled import Labelled
from styleseg.run.plan import Fingerprint
from styleseg.runtime.ahead import ahead

SAMPLE = 8  # scans that are aligned to take the fingerprint
AIR = 0.05  # the intensity, on a scale of 0 to 1, up to which a voxel counts as air


def correlations(space: Space, cases: Sequence[Case], orientation: str | None, shown: bool = False) -> np.ndarray:
    def correlation(case: Case) -> float:
        with within_memory(case.image):
            return space.align(space.scale(read_case(case, orientation).frame(0))).correlation

    aligned = tracked("aligning scans", ahead(correlation, cases, 2), len(cases), shown)
    return np.array([done.result() for done in aligned])


def take_fingerprint(space: Space, atlas: Labelled, cases: Sequence[Case], orientation: str | None) -> Fingerprint:
    """`space` lies closely around the labels of `atlas`, and uses affine alignment."""
    sample = [cases[index] for index in np.linspace(0, len(cases) - 1, min(len(cases), SAMPLE)).round().astype(int)]
    corners, scan = space.matrix @ np.array([[0, 0, 0, 1], [*space.shape, 1]]).T, atlas.scan
    box = tuple(slice(max(int(low), 0), int(np.ceil(high))) for low, high in corners[:3])
    tissue, (labelled,) = space.atlas.data > AIR, ndimage.find_objects((atlas.classes > 0).view(np.uint8))
    return Fingerprint(
        scans=len(cases),
        structures=int(np.count_nonzero(np.unique(atlas.classes))),
        modality="CT" if in_hounsfield(scan) else "MR",
        shape=scan.data.shape,
        spacing=tuple(scan.spacing.tolist()),
        anisotropy=float(scan.spacing.max() / np.median(scan.spacing)),
        correlation=float(np.percentile(correlations(space, sample, orientation), 25)),
        labelled_share=float(tissue[box].sum() / tissue.sum()),
        labelled_mm=float(np.cbrt(tissue[labelled].size * scan.voxel_mm3)),
        tissue_mm=float(np.cbrt(tissue.sum() * scan.voxel_mm3)),
        smallest_share=float(
            np.unique(atlas.classes[atlas.classes > 0], return_counts=True)[1].min()
            / np.count_nonzero(space.atlas.data)
        ),
    )
