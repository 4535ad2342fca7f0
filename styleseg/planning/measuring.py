"""Take a cohort's fingerprint, before anything about its training is decided."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import within_memory
from data_util.geometry.align import WELL_ALIGNED
from data_util.geometry.intensity import is_ct
from data_util.geometry.mismatch import OTHER_SIZE, Mismatch
from data_util.geometry.space import Space
from data_util.geometry.symmetry import mirrored
from styleseg.run.labelled import Labelled
from styleseg.run.plan import Fingerprint
from styleseg.runtime.ahead import ahead

SAMPLE = 8  # scans that are aligned to take the fingerprint
AIR = 0.05  # the intensity, on a scale of 0 to 1, up to which a voxel counts as air


class Aligned(NamedTuple):
    """`zoom` is the scan's size over the atlas's."""

    correlation: float
    zoom: float
    is_rotated: bool
    is_unexpected_ct: bool


def alignments(space: Space, cases: Sequence[Case], orientation: str | None, shown: bool = False) -> list[Aligned]:
    def align(case: Case) -> Aligned:
        with within_memory(case.image):
            scan = space.scale(read := read_case(case, orientation).frame(0))
        found = space.align(scan)
        zoom = np.cbrt(np.linalg.det(scan.affine @ found.matrix) / np.linalg.det(space.atlas.affine))
        return Aligned(found.correlation, float(zoom), found.is_rotated, not space.preprocessing.window and is_ct(read))

    return [done.result() for done in tracked("aligning scans", ahead(align, cases, 2), len(cases), shown)]


def are_like_the_atlas(aligned: Sequence[Aligned]) -> bool:
    """Whether the scans are so like it that no mismatch need be looked for."""
    correlation, zoom, *unlike = np.median(aligned, axis=0)
    return bool(correlation >= WELL_ALIGNED and abs(np.log(zoom)) < np.log(OTHER_SIZE) and not any(unlike))


def symmetry_of(space: Space) -> float:
    """The atlas's correlation with its mirror image."""
    return space.upright.align(mirrored(space.atlas)).correlation


def take_fingerprint(
    space: Space, atlas: Labelled, scans: int, sample: Sequence[Aligned], symmetry: float, mismatch: Mismatch
) -> Fingerprint:
    """`space` lies closely around the labels of `atlas`, and uses affine alignment."""
    corners, scan = space.matrix @ np.array([[0, 0, 0, 1], [*space.shape, 1]]).T, atlas.scan
    box = tuple(slice(max(int(low), 0), int(np.ceil(high))) for low, high in corners[:3])
    tissue, (labelled,) = space.atlas.data > AIR, ndimage.find_objects((atlas.classes > 0).view(np.uint8))
    return Fingerprint(
        scans=scans,
        structures=int(np.count_nonzero(np.unique(atlas.classes))),
        modality="CT" if space.preprocessing.window else "MR",
        shape=scan.data.shape,
        spacing=tuple(scan.spacing.tolist()),
        anisotropy=float(scan.spacing.max() / np.median(scan.spacing)),
        correlation=float(np.percentile([one.correlation for one in sample], 25)),
        labelled_share=float(tissue[box].sum() / tissue.sum()),
        labelled_mm=float(np.cbrt(tissue[labelled].size * scan.voxel_mm3)),
        tissue_mm=float(np.cbrt(tissue.sum() * scan.voxel_mm3)),
        symmetry=symmetry,
        mismatch=mismatch,
    )
