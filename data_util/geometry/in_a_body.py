"""Align a scan of a body. Affine alignment and matching each propose poses, and their local correlation chooses."""

from dataclasses import dataclass, replace

import numpy as np

from data_util.geometry.align import Aligner
from data_util.geometry.intensity import Scaled
from data_util.geometry.matching import Matcher
from data_util.geometry.starts import Alignment

RIVAL = 0.75  # of the best score. A pose that reaches this is proposed too, for a U-Net to choose
MOST_PROPOSALS = 4
SAME_POSE = 0.15  # of the anatomy's size, by which two poses may differ at its corners
ROTATED_SHARE = 0.8  # of a pose's score that counts, if it contradicts the header


@dataclass(frozen=True)
class BodyAligner:
    """A small organ `is_localised` by matching alone, as its surroundings would mislead affine alignment."""

    aligner: Aligner
    matcher: Matcher
    is_localised: bool

    def __call__(self, scan: Scaled) -> Alignment:
        return self.proposals(scan)[0]

    def proposals(self, scan: Scaled) -> list[Alignment]:
        """The best pose first."""
        view = self.matcher.view(scan)
        poses = self.matcher(view, rotates=self.aligner.enough > 0)
        if not self.is_localised:
            poses = self.aligner.proposals(scan, [pose.matrix for pose in poses[:2]])
        scored = [replace(pose, local_correlation=self.matcher.score(view, pose.matrix)) for pose in poses]
        if not self.is_localised:
            scored.sort(key=_merit, reverse=True)
        chosen = scored[:1]
        for pose in scored[1:]:
            if _merit(pose) > RIVAL * _merit(chosen[0]) and all(self._apart(pose, one) > SAME_POSE for one in chosen):
                chosen.append(pose)
        return chosen[:MOST_PROPOSALS]

    def _apart(self, first: Alignment, second: Alignment) -> float:
        template = self.aligner.template
        between = (
            template.from_voxels @ np.linalg.inv(first.matrix) @ second.matrix @ np.linalg.inv(template.from_voxels)
        )
        points = template.levels[-1].points[:, ::50]
        return float(np.linalg.norm(between @ points - points, axis=0).mean())


def _merit(pose: Alignment) -> float:
    return (pose.local_correlation or 0) * (ROTATED_SHARE if pose.is_rotated else 1)
