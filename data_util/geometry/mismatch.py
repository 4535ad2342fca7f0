"""Measure how an atlas differs from a sample of scans: in contrast, in coverage, in size and in orientation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from data_util.geometry.any_contrast import AnyContrast
from data_util.geometry.descent import rigid_part
from data_util.geometry.intensity import Scaled, tissue_of
from data_util.geometry.resample import resample, shrink, translation
from data_util.geometry.starts import RIGHT_ANGLES, Alignment

VOXELS = 400_000  # of the atlas, while it is compared
MARGIN = 0.2  # of the atlas's view on each side, in which the scans may show more
# The correlation ratio less the plain correlation within the tissue. It is up to 0.6 in one contrast, and 0.95 between
# T1 and FLAIR.
OTHER_CONTRAST = 0.75
OTHER_COVERAGE = 1.9  # a ratio of the volumes of tissue. A head has 2.1 to 3.4 times its brain's, and bodies up to 1.6
OTHER_SIZE = 1.15
MOST = 0.6  # of the scans, that must differ in one way
RELIABLE = 0.75  # a correlation ratio, under which an alignment says too little of the coverage and the size
UPRIGHT, CLEARLY_BETTER = 0.93, 0.6  # a correlation ratio that no rotation could beat; and as in align.py
ROTATED_SCANS = 2  # that are tried at every right angle

Map = Callable[[Callable[[Scaled], Alignment], Sequence[Scaled]], Iterable[Alignment]]


@dataclass(frozen=True)
class Mismatch:
    """Another `contrast` `reorders` the tissues if those that are brighter in the atlas are not so in the scans.

    `coverage` is the scans' volume of tissue over the atlas's, and `size` their length over its length.
    Both are 1 unless they clearly differ. `rotation` is the index of the right angle by which the scans are turned.
    """

    contrast: bool = False
    reorders: bool = False
    coverage: float = 1.0
    size: float = 1.0
    rotation: int = 0

    @property
    def linear(self) -> np.ndarray:
        """From the atlas's millimetres to the scans', (3, 3)."""
        return self.size * RIGHT_ANGLES[self.rotation]

    @property
    def causes(self) -> list[str]:
        found = {
            "have another contrast than the atlas": self.contrast,
            "show tissue around the anatomy, such as a skull, that the atlas lacks": self.coverage > 1,
            "lack the tissue around the anatomy, such as a skull, that the atlas shows": self.coverage < 1,
            f"are {self.size:.2g} times the atlas's size": self.size != 1,
            "are rotated against the atlas by a right angle, according to their headers": self.rotation,
        }
        return [cause for cause, holds in found.items() if holds]


def _linear(atlas: Scaled, scan: Scaled, aligned: Alignment) -> np.ndarray:
    return (scan.affine @ aligned.matrix @ np.linalg.inv(atlas.affine))[:3, :3]


def _shared_rotation(align: AnyContrast, atlas: Scaled, scans: Sequence[Scaled], upright: Sequence[Alignment]) -> int:
    found = set()
    for scan, usual in zip(scans[:ROTATED_SCANS], upright, strict=False):
        other = usual if usual.correlation >= UPRIGHT else align(scan, RIGHT_ANGLES[1:])
        if 1 - other.correlation >= CLEARLY_BETTER * (1 - usual.correlation):
            return 0
        found.add(int(np.argmax(np.sum(RIGHT_ANGLES * rigid_part(_linear(atlas, scan, other)), axis=(1, 2)))))
    return found.pop() if len(found) == 1 else 0


def _compared(atlas: Scaled, scan: Scaled, aligned: Alignment) -> tuple[float, float]:
    """The plain correlation where both have tissue, and the ratio of their volumes of tissue."""
    margins = np.ceil(MARGIN * np.array(atlas.data.shape)).astype(int)
    ours = np.pad(atlas.data, np.transpose([margins, margins]), "edge")
    theirs = resample(scan.data, aligned.matrix @ translation(-margins), ours.shape, extend=True)
    own, other = (ndimage.binary_fill_holes(tissue_of(image)) for image in (ours, theirs))
    both = ndimage.binary_erosion(own & other & np.pad(np.ones(atlas.data.shape, bool), margins[:, None]), iterations=2)
    correlation = np.corrcoef(ours[both], theirs[both])[0, 1] if both.sum() > 10 else np.nan
    return float(np.nan_to_num(correlation, nan=1)), float(other.sum() / max(own.sum(), 1))


def measure(
    atlas: Scaled, classes: np.ndarray, scans: Sequence[Scaled], each: Map = map, rotates: bool = True
) -> tuple[Mismatch, list[Alignment]]:
    """With each scan's alignment to the atlas. `each` may work on several scans at once.

    Unless it `rotates` them, the scans' headers are trusted.
    """
    data, to_atlas = shrink(atlas.data, np.cbrt(np.prod(atlas.data.shape * atlas.spacing) / VOXELS) / atlas.spacing)
    small = Scaled(data, atlas.affine @ to_atlas, atlas.masked)
    align = AnyContrast(small, resample(classes, to_atlas, data.shape, nearest=True))
    found = list(each(align, scans))
    if rotation := _shared_rotation(align, small, scans, found) if rotates else 0:
        found = list(each(lambda scan: align(scan, RIGHT_ANGLES[[0, rotation]]), scans))
    scores = np.array([one.correlation for one in found])
    plain, coverages = np.transpose([_compared(small, *pair) for pair in zip(scans, found, strict=True)])
    zooms = [np.cbrt(np.linalg.det(_linear(small, *pair))) for pair in zip(scans, found, strict=True)]
    is_reliable, size = np.median(scores) >= RELIABLE, float(np.median(zooms))
    reorders = bool(np.mean(scores - plain > OTHER_CONTRAST) >= MOST)
    has_more = atlas.masked & (coverages > OTHER_COVERAGE)
    has_less = np.array([scan.masked for scan in scans]) & (coverages < 1 / OTHER_COVERAGE)
    mismatch = Mismatch(
        contrast=reorders,
        reorders=reorders,
        coverage=float(np.median(coverages)) if is_reliable and max(has_more.mean(), has_less.mean()) >= MOST else 1.0,
        size=size if is_reliable and abs(np.log(size)) > np.log(OTHER_SIZE) else 1.0,
        rotation=rotation,
    )
    return mismatch, [Alignment(one.matrix @ np.linalg.inv(to_atlas), one.correlation) for one in found]
