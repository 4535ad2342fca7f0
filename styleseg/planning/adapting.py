"""Make an atlas from elsewhere resemble the cohort. From then on, training treats it as one of the cohort's scans."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import noted, within_memory
from data_util.geometry.appearance import in_appearance_of
from data_util.geometry.intensity import SOFT_TISSUE, Scaled, Window, ct_window, in_hounsfield, scale
from data_util.geometry.mismatch import Mismatch, measure
from data_util.geometry.resample import resample, shrink
from data_util.geometry.size import unit_ratio
from data_util.geometry.space import Space
from data_util.geometry.starts import Alignment
from data_util.volume import Volume
from styleseg.run.labelled import Labelled
from styleseg.runtime.ahead import ahead

SAMPLE, BEST = 6, 4  # scans that are compared with the atlas; and the best aligned of them, which give the appearance
MOST_VOXELS = 16_000_000  # of one of them. A larger scan is downsampled


@dataclass(frozen=True)
class Adapted:
    """The `atlas` as training will use it, and the CT `window` of the cohort."""

    atlas: Scaled
    window: Window | None
    mismatch: Mismatch = Mismatch()


def at_even_places(cases: Sequence[Case], most: int) -> list[Case]:
    """From the first to the last."""
    return [cases[index] for index in np.linspace(0, len(cases) - 1, min(len(cases), most)).round().astype(int)]


def _read(case: Case, orientation: str | None, atlas: Scaled) -> Volume:
    with within_memory(case.image), noted(quiet=True):
        scan = read_case(case, orientation).frame(0)
    data, to_voxels = shrink(scan.data, np.cbrt(scan.data.size * scan.voxel_mm3 / MOST_VOXELS) / scan.spacing)
    in_atlas_units = np.diag([*np.full(3, 1 / unit_ratio(scan, atlas)), 1])
    return replace(scan, data=data, affine=in_atlas_units @ scan.affine @ to_voxels)


def _in_pairs(work: Callable[[Scaled], Alignment], scans: Sequence[Scaled]) -> Iterator[Alignment]:
    return (done.result() for done in ahead(work, scans, 2))


def _window_for(classes: np.ndarray, scans: Sequence[Volume], matrices: Sequence[np.ndarray]) -> Window:
    """Around the labelled structures' Hounsfield units. Labels that are only aligned reach into air and bone."""
    windows = []
    for scan, matrix in zip(scans, matrices, strict=True):
        labelled = resample((classes > 0).view(np.uint8), np.linalg.inv(matrix), scan.data.shape, nearest=True) > 0
        low, high = np.nanpercentile(scan.data[labelled], [10, 90]) if labelled.any() else SOFT_TISSUE
        windows.append(ct_window(scan, (scan.data >= low) & (scan.data <= high)) or SOFT_TISSUE)
    low, high = np.median(windows, axis=0)
    return min(float(low), SOFT_TISSUE[0]), max(float(high), SOFT_TISSUE[1])


def adapted(
    given: Adapted,
    classes: np.ndarray,
    cases: Sequence[Case],
    orientation: str | None,
    may_be_ct: bool,
    wanted: Window | None = None,
) -> Adapted:
    """`classes` lie on the grid of the `given` atlas. An atlas with several contrasts stays as it is.

    CT scans get the `wanted` window, or else the atlas's, or else one that suits the labelled structures.
    """
    atlas = given.atlas
    if atlas.further:
        return given
    sample = [_read(case, orientation, atlas) for case in at_even_places(cases, SAMPLE)]
    is_ct = may_be_ct and np.mean([in_hounsfield(scan) for scan in sample]) > 0.5
    window = (wanted or given.window or SOFT_TISSUE) if is_ct else None
    with noted(quiet=True):
        scans = [scale(scan, window) for scan in sample]
        mismatch, found = measure(atlas, classes, scans, _in_pairs)
        if is_ct != bool(given.window):
            mismatch = replace(mismatch, contrast=True)
        chosen = np.argsort([-one.correlation for one in found])[:BEST]
        matrices = [found[index].matrix for index in chosen]
        if is_ct and not (wanted or given.window):
            window = _window_for(classes, [sample[index] for index in chosen], matrices)
        scans = [scale(sample[index], window) for index in chosen]
    if mismatch.contrast or mismatch.coverage != 1:
        data = in_appearance_of(atlas, classes, scans, matrices, mismatch)
        atlas = replace(atlas, data=data, masked=bool(np.mean([scan.masked for scan in scans]) > 0.5))
    return Adapted(replace(atlas, affine=from_matvec(mismatch.linear) @ atlas.affine), window, mismatch)


def like_the_cohort(
    space: Space, atlases: Sequence[Labelled], cases: Sequence[Case], orientation: str | None
) -> list[Scaled]:
    """Further atlases on the scale of the `space`. Each is adapted if it needs to be."""
    scans, window = [], space.preprocessing.window
    for atlas in atlases:
        own_window = window if in_hounsfield(atlas.scan) else None
        scan = space.scale(atlas.scan) if own_window == window or space.channels > 1 else scale(atlas.scan)
        if own_window != window or space.align(scan).correlation < space.preprocessing.enough:
            scan = adapted(Adapted(scan, own_window), atlas.classes, cases, orientation, bool(window), window).atlas
        scans.append(scan)
    return scans
