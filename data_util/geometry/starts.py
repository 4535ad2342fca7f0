"""The poses from which alignment starts, and the choice among those that it reaches. None is a mirror image."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from data_util.geometry.descent import Pose, rigid_part

RIGHT_ANGLES = np.array(sorted(np.rint(Rotation.create_group("O").as_matrix()), key=np.trace, reverse=True))  # all 24
TILTS = [Rotation.from_rotvec(axis * angle, degrees=True).as_matrix() for axis in np.eye(3) for angle in (-30, 30)]
SIZES = 1.0, 0.75, 1.3
SHIFTS = 0.25 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])  # of the anatomy's size
MOST_TILT = 60  # degrees. A pose beyond this counts as rotated


@dataclass(frozen=True)
class Alignment:
    """`matrix` leads from the atlas's voxels to the scan's. It `is_rotated` if it contradicts the scan's header."""

    matrix: np.ndarray
    correlation: float
    is_rotated: bool = False
    local_correlation: float | None = None


def starts(
    rotations: Iterable[np.ndarray], sizes: Iterable[float] = SIZES[:1], shifts: Iterable[np.ndarray] = SHIFTS[:1]
) -> list[Pose]:
    combinations = itertools.product(rotations, sizes, shifts)
    return [Pose(from_matvec(rotation * size, shift), size) for rotation, size, shift in combinations]


def best(poses: Iterable[Pose], count: int = 1) -> list[Pose]:
    return sorted(poses, key=lambda pose: -pose.score)[:count]


def is_rotated(pose: Pose, upright: Iterable[np.ndarray]) -> bool:
    """Against each of the rotations that count as `upright`."""
    rotation = rigid_part(pose.matrix[:3, :3])
    return all((np.trace(rotation @ one.T) - 1) / 2 < np.cos(np.radians(MOST_TILT)) for one in upright)
