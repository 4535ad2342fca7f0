"""Affine alignment of a scan to an atlas of the same contrast.

It draws no random numbers and ignores both origins, so one scan always gets one answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_util.geometry.descent import Level, Pose, Pyramid, Template, descend, rigid_part
from data_util.geometry.intensity import Scaled
from data_util.geometry.starts import RIGHT_ANGLES, SHIFTS, SIZES, TILTS, Alignment, best, is_rotated, starts

WELL_ALIGNED = 0.92  # a correlation that no other start could beat
# Another pose's misfit, 1 - correlation, as a multiple of the misfit of the pose that the header gives:
CLEARLY_BETTER, PROPOSED = 0.6, 0.85  # under the first it wins, and under the second a U-Net may choose it
MAY_TRAIL, HOPELESS = 1.2, 2.0  # over these it is dropped: at the end of the coarsest level, or after a few steps
LEAST_SEEN = 0.7  # of what the header's pose sees. A small part of the atlas would match many places
LOPSIDED = 0.15  # of the atlas's extent. Centres of mass that lie farther apart give an extra starting pose
OTHER_SIZE, SAME_SIZE = 0.06, 0.02  # changes of zoom, as logarithms, that start and end the search for a scan's size


@dataclass(frozen=True)
class Aligner:
    """A scan whose correlation is not `enough` is also tried at each right angle, and in other sizes and places.

    With `by_mass`, it also starts by matching the centres of mass, for a body that lies to one side of its view.
    With `free_size`, the stiffness does not hold back a scan that is clearly larger or smaller than the atlas.
    """

    template: Template
    enough: float = -1.0
    by_mass: bool = False
    free_size: bool = False

    def __call__(self, scan: Scaled) -> Alignment:
        proposals = self.proposals(scan)
        return (
            proposals[-1]
            if _is_within(CLEARLY_BETTER, proposals[-1].correlation, proposals[0].correlation)
            else proposals[0]
        )

    def proposals(self, scan: Scaled, given: Sequence[np.ndarray] = ()) -> list[Alignment]:
        """The pose that follows from the header, any other that fits better, and the `given` matrices once refined."""
        template, pyramid = self.template, self.template.pyramid_of(scan)
        # A head may be tilted in the scanner, and an oblique header may or may not follow it.
        grids = np.linalg.inv(pyramid.from_world[:3, :3]), template.pyramid.from_world[:3, :3]
        upright = np.eye(3), rigid_part(grids[0]) @ rigid_part(grids[1])
        usual, apart = starts([*upright, *TILTS]), pyramid.mass - template.pyramid.mass
        if self.by_mass and np.linalg.norm(apart) > LOPSIDED * template.extent / template.size:
            usual += starts(upright[:1], shifts=[apart])
        coarse = _refined(template.levels[:1], pyramid, usual)
        poses = [self._finished(pyramid, coarse)]
        if poses[0].score < self.enough and (other := self._search(pyramid, coarse)):
            if is_rotated(other, upright) and _is_within(PROPOSED, other.score, poses[0].score):
                # The gain may be from the shift alone.
                there = starts(upright[:1], shifts=[(other.matrix @ template.middle - template.middle)[:3]])
                shifted = _refined(template.levels, pyramid, there)
                poses = [shifted] if _is_within(PROPOSED, shifted.score, poses[0].score) else poses
            poses += [other] if _is_within(PROPOSED, other.score, poses[0].score) else []
        poses += (
            descend(template.levels[-1], pyramid, [template.pose_of(one, pyramid) for one in given], 10)
            if given
            else []
        )
        return [Alignment(template.to_scan(one, pyramid), one.score, is_rotated(one, upright)) for one in poses]

    def _finished(self, pyramid: Pyramid, coarse: Pose) -> Pose:
        """Each round relaxes the stiffness towards the size that the last has reached."""
        levels = self.template.levels
        pose, limit = _refined(levels[1:], pyramid, [coarse]), OTHER_SIZE
        for _ in range(4 * self.free_size):
            if abs(np.log(pose.zoom / pose.size)) < limit:
                break
            pose, limit = _refined(levels[-2:], pyramid, [replace(pose, size=pose.zoom)]), SAME_SIZE
        return pose

    def _search(self, pyramid: Pyramid, usual: Pose) -> Pose | None:
        """Few of the starts get more than a few steps. `usual` is the header's pose at the coarsest level."""
        first, second = self.template.levels[:2]
        poses = [*starts(RIGHT_ANGLES, SIZES)[1:], *starts(RIGHT_ANGLES[:1], SIZES, SHIFTS[1:])]
        for count, steps, limit in ((16, 3, HOPELESS), (4, 8, MAY_TRAIL)):
            poses = descend(first, pyramid, poses, steps)
            poses = best((pose for pose in poses if pose.seen >= LEAST_SEEN * usual.seen), count)
            if not (poses and _is_within(limit, poses[0].score, usual.score)):
                return None
        return self._finished(pyramid, best(descend(second, pyramid, poses, 8))[0])


def _is_within(share: float, correlation: float, other: float) -> bool:
    return 1 - correlation < share * (1 - other)


def _refined(levels: Sequence[Level], pyramid: Pyramid, poses: Sequence[Pose]) -> Pose:
    """Take the most promising of `poses` through the `levels`."""
    for level in levels:
        poses = descend(level, pyramid, poses)
        # A later start must win clearly, since coarse levels cannot tell near-symmetric poses apart.
        highest = max(pose.score for pose in poses)
        poses = [next(pose for pose in poses if pose.score >= highest - 0.1 * (1 - highest))]
    return poses[0]
