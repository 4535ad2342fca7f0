"""Open one case of a dataset, and record the facts about it that the dataset's checks need."""

from dataclasses import dataclass, replace

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import warn, within_memory
from data_util.formats.label_maps import drawn_on, labelled_frames
from data_util.geometry.contrasts import scale_all
from data_util.geometry.intensity import in_hounsfield, is_ct
from data_util.labels.faults import looks_like_labels
from data_util.volume import Volume


@dataclass(frozen=True)
class Inspected:
    """Facts about one volume. `digest` is a hash of its voxels, and `missing` has the indices of absent contrasts.

    `drawn` holds its labelled voxels, as bits, if it has any.
    """

    digest: str
    is_ct: bool
    missing: tuple[int, ...] = ()
    drawn: np.ndarray | None = None


def _opened(case: Case, orientation: str | None) -> tuple[Volume, Inspected]:
    scan = read_case(case, orientation)
    first = scan.frame(0)
    with within_memory(case.image):
        scale_all(first, [None] * len(scan.contrasts), registers=False)
    missing = tuple(index for index, one in enumerate(scan.contrasts) if one is None)
    return scan, Inspected("", is_ct(first) and not scan.lead, missing)


def unlabelled(case: Case, orientation: str | None) -> dict[Case, Inspected]:
    """Inspect an unlabelled case. A time series gives one entry for each frame."""
    scan, facts = _opened(case, orientation)
    if looks_like_labels(scan.frame(0).data):
        warn(f"{case.image} looks like a label map, but is used as a scan. If it is not a scan, move it elsewhere.")
    cases = [replace(case, frame=index) for index in range(len(scan.frames))] if scan.is_series else [case]
    return {one: replace(facts, digest=frame.digest()) for one, frame in zip(cases, scan.frames, strict=True)}


def labelled(case: Case, orientation: str | None) -> dict[Case, Inspected]:
    """Inspect a labelled case. A time series gives one entry for each frame that has labels."""
    assert case.labels is not None
    (scan, facts), found = _opened(case, orientation), {}
    with within_memory(case.image):
        for frame in labelled_frames(case.labels, scan, orientation) if scan.is_series else [case.frame]:
            volume = scan.frame(frame or 0)
            drawn = np.packbits(drawn_on(volume, case.labels, orientation, frame).data > 0)
            found[replace(case, frame=frame)] = replace(
                facts, digest=volume.digest(), is_ct=in_hounsfield(volume), drawn=drawn
            )
    return found
