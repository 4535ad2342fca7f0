"""Align to the mean of several scans, and not to the atlas alone. Bodies differ too much for one to stand for all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import noted, within_memory
from data_util.geometry.descent import rigid_part
from data_util.geometry.resample import resample, shrink
from data_util.geometry.space import Space
from styleseg.planning.adapting import at_even_places
from styleseg.runtime.ahead import ahead

SCANS, FEWEST = 16, 4  # that are aligned; and in the mean, which a packed model holds and must show no one patient
BEST_SHARES = 0.5, 0.75  # of them, that make the mean in each round
ATLAS_SHARE = 0.25  # of the mean, which keeps it from drifting away from the atlas's labels
ROTATION_GAIN = 1.5  # over the upper quartile of the angles by which the scans are rotated
ROTATIONS = 10.0, 45.0  # degrees: the limits of the deviation with which the localiser is trained


class _Aligned(NamedTuple):
    score: float
    angle: float
    image: np.ndarray


def with_population(space: Space, cases: Sequence[Case], orientation: str | None) -> Space:
    """The same space, whose alignment reads the mean image, and which knows how far the scans are rotated."""
    atlas = space.atlas
    small, to_atlas = shrink(atlas.data, 2 * space.spacing.min() / atlas.spacing)

    def aligned(case: Case) -> _Aligned:
        with within_memory(case.image), noted(quiet=True):
            scan = space.scale(read_case(case, orientation).frame(0))
        if scan.lead:
            return _Aligned(-1.0, 0.0, np.zeros_like(small))
        pose, evened = space.align(scan), space.for_alignment(scan, 0)
        in_mm = (scan.affine @ pose.matrix @ np.linalg.inv(atlas.affine))[:3, :3]
        angle = np.degrees(np.arccos(np.clip((np.trace(rigid_part(in_mm)) - 1) / 2, -1, 1)))
        return _Aligned(
            pose.local_correlation or 0.0, angle, resample(evened.data, pose.matrix @ to_atlas, small.shape)
        )

    sample, own = at_even_places(cases, SCANS), space.for_alignment(atlas, 0)
    for share in BEST_SHARES:
        found = sorted((done.result() for done in ahead(aligned, sample, 2)), key=lambda one: -one.score)
        if len(found) < FEWEST:
            break
        images = np.stack([one.image for one in found[: max(round(share * len(found)), FEWEST)]])
        seen = np.count_nonzero(images, axis=0).astype(np.float32)
        mean = images.sum(axis=0) / np.maximum(seen, 1)
        mean, seen = (
            resample(one, np.linalg.inv(to_atlas), own.data.shape, True) for one in (mean, seen / len(images))
        )
        weight = (1 - ATLAS_SHARE) * np.minimum(2 * seen, 1)
        space = space.aligning_to(replace(own, data=(1 - weight) * own.data + weight * mean))
    rotation = round(float(np.clip(np.percentile([one.angle for one in found], 75) * ROTATION_GAIN, *ROTATIONS)))
    return replace(space, preprocessing=replace(space.preprocessing, rotation=rotation))
