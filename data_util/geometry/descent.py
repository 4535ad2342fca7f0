"""Improve many affine poses side by side, by Gauss-Newton steps on a pyramid of sampled points.

Each step regresses the scan's values on a template's values, a linear bias field and the template's gradients.
A template may have several channels. Each pose then mixes them to resemble the scan, whatever its contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import shrink, translation

CELLS = (10, 20, 32)  # samples across the anatomy at each level
STIFFNESS = 5.0  # the pull towards a pose's first size and shape, which keeps crops without an outline from collapsing
STEPS = 30
TOLERANCE = 0.05  # of a level's cell
FIXED_TOLERANCE = 3e-4  # of the anatomy's size, at every level. Older runs have it, and it is needlessly fine
_LINEAR = np.eye(12).reshape(3, 4, 12)[:, :3]
_STRAIN = ((_LINEAR + _LINEAR.transpose(1, 0, 2)) / 2).reshape(9, 12)  # of a change of pose


@dataclass(frozen=True)
class Pose:
    """`matrix` leads from the template's world to the scan's. It began with the zoom `size`.

    `score` is the correlation between the two images, over the share of the template that is `seen` in the scan.
    """

    matrix: np.ndarray
    size: float = 1.0
    score: float = -1.0
    seen: float = 0.0

    @property
    def zoom(self) -> float:
        return float(np.cbrt(np.linalg.det(self.matrix)))


@dataclass(frozen=True)
class Level:
    """The template's samples: `points` (4, n) in units of its size, and each channel's regressors, (channels, 16, n).

    A pose has settled once a step changes it by less than the `tolerance`, in the same units.
    """

    cell: float
    points: np.ndarray
    design: np.ndarray
    tolerance: float


class Pyramid:
    """A scan, blurred on demand. Its world is centred on its view, or its mass if masked, in units of `size` mm."""

    def __init__(self, scan: Scaled, size: float, cell: float, mass: np.ndarray | None = None) -> None:
        self.data, self.to_voxels = shrink(scan.data, cell / scan.spacing)
        self.spacing = scan.spacing * np.diag(self.to_voxels)[:3]
        self.mass_voxel = mass = np.array(ndimage.center_of_mass(self.data)) if mass is None else mass
        middle = mass if scan.masked else (np.array(self.data.shape) - 1) / 2
        linear = np.eye(4)
        linear[:3, :3] = scan.affine[:3, :3] @ self.to_voxels[:3, :3] / size
        self.from_world = translation(middle) @ np.linalg.inv(linear)
        self.mass = linear[:3, :3] @ np.subtract(mass, middle)
        self._blurred: dict[float, np.ndarray] = {}

    def blurred(self, cell: float) -> np.ndarray:
        if cell not in self._blurred:
            self._blurred[cell] = ndimage.gaussian_filter(self.data, 0.5 * cell / self.spacing, mode="nearest")
        return self._blurred[cell]


class Template:
    """An image to align scans to: at first the whole of it, and at last its `box`, (2, 3), of voxels.

    Its `channels` are maps on its grid, from which any scan's contrast can be mixed. By default the image is the only
    one. A level ends once its steps are under the `tolerance`, in its cells.

    `samples`, (4, n), is all that is read of the image's voxels: their centre of mass, and then the blurred intensity
    and its gradient at each level's points. With these, a blurred atlas aligns as the sharp one did.
    """

    def __init__(
        self,
        image: Scaled,
        box: np.ndarray,
        tolerance: float | None = TOLERANCE,
        samples: np.ndarray | None = None,
        channels: Sequence[np.ndarray] = (),
    ) -> None:
        self.size, self._tolerance = float(np.prod((box[1] - box[0]) * image.spacing) ** (1 / 3)), tolerance
        whole = np.array([[0, 0, 0], image.data.shape]) - 0.5
        self.extent = float(np.prod(image.data.shape * image.spacing) ** (1 / 3))
        regions = [(self.size / cells, box) for cells in CELLS]
        if self.extent > 1.5 * self.size:
            regions = [(self.extent / cells, whole) for cells in CELLS[:2]] + regions[1:]
        finest = regions[-1][0]
        self.pyramid = Pyramid(image, self.size, finest, None if samples is None else samples[1:, 0])
        self.from_voxels = np.linalg.inv(self.pyramid.to_voxels @ self.pyramid.from_world)
        self.middle = self.from_voxels @ [*box.mean(axis=0), 1]
        grids = [(cell, _grid(cell, region, image.spacing)) for cell, region in regions]
        mass, self._finest_voxels, self._spacing = self.pyramid.mass_voxel, grids[-1][1], image.spacing
        maps = [Pyramid(Scaled(one, image.affine, image.masked), self.size, finest, mass) for one in channels]
        probed = (
            np.stack([_samples(one, grids) for one in maps or [self.pyramid]]) if samples is None else samples[None]
        )
        self.samples, ends = probed[0], np.cumsum([1, *(voxels.shape[1] for _, voxels in grids)])
        if self.samples.shape != (4, ends[-1]):
            raise ValueError("these are not the samples of this atlas")
        self.levels = [self._level(*grid, probed[..., ends[at] : ends[at + 1]]) for at, grid in enumerate(grids)]

    def _level(self, cell: float, voxels: np.ndarray, samples: np.ndarray) -> Level:
        tolerance = self._tolerance * cell / self.size if self._tolerance else FIXED_TOLERANCE
        keep = samples[:, 0].sum(axis=0) > 0.01
        points, samples = (self.from_voxels @ voxels)[:, keep], samples[..., keep]
        gradients = self.pyramid.from_world[:3, :3].T @ samples[:, 1:]
        design = np.concatenate([gradients, samples[:, :1]], axis=1)[:, :, None] * points
        return Level(cell, points, design.reshape(len(samples), 16, -1), tolerance)

    def finest(self) -> tuple[np.ndarray, np.ndarray]:
        """The blurred image at the last level's points, and the matrix from that grid to the image's voxels."""
        voxels = self._finest_voxels[:3]
        axes = [np.unique(along) for along in voxels]
        matrix = translation(voxels[:, 0]) @ np.diag([*(self.levels[-1].cell / self._spacing), 1])
        return self.samples[0, -voxels.shape[1] :].reshape([*map(len, axes)]), matrix

    def pyramid_of(self, scan: Scaled) -> Pyramid:
        return Pyramid(scan, self.size, self.levels[-1].cell)

    def to_scan(self, pose: Pose, scan: Pyramid) -> np.ndarray:
        """From the template's voxels to the scan's."""
        return scan.to_voxels @ scan.from_world @ pose.matrix @ self.from_voxels

    def pose_of(self, to_scan: np.ndarray, scan: Pyramid) -> Pose:
        """The inverse of `to_scan`."""
        pose = Pose(np.linalg.inv(scan.to_voxels @ scan.from_world) @ to_scan @ np.linalg.inv(self.from_voxels))
        return Pose(pose.matrix, pose.zoom)


def _grid(cell: float, region: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Voxels `cell` mm apart, (4, n)."""
    axes = [np.arange(low + step / 2, high, step) for low, high, step in zip(*region, cell / spacing, strict=True)]
    return np.stack(np.meshgrid(*axes, [1.0], indexing="ij")).reshape(4, -1)


def _samples(pyramid: Pyramid, grids: Sequence[tuple[float, np.ndarray]]) -> np.ndarray:
    """Outside the image, they are 0."""
    parts = [np.append(0, pyramid.mass_voxel)[:, None]]
    for cell, voxels in grids:
        image, at = pyramid.blurred(cell), (np.linalg.inv(pyramid.to_voxels) @ voxels)[:3]
        probed = [ndimage.map_coordinates(a, at, order=1, mode="nearest") for a in (image, *np.gradient(image))]
        parts.append(np.array(probed) * ((at >= -0.5) & (at <= np.array(image.shape)[:, None] - 0.5)).all(axis=0))
    return np.hstack(parts)


def rigid_part(linear: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(linear)
    return left @ right


def descend(level: Level, scan: Pyramid, starts: Sequence[Pose], steps: int = STEPS) -> list[Pose]:
    image, sizes = scan.blurred(level.cell), np.array([start.size for start in starts])
    poses, scores = np.array([start.matrix for start in starts]), np.full(len(starts), -1.0)
    moving, seen = np.arange(len(starts)), np.zeros(len(starts))
    for _ in range(steps):
        at = ((scan.from_world @ poses[moving])[:, :3] @ level.points).swapaxes(0, 1)
        values = ndimage.map_coordinates(image, at, order=1, mode="nearest").astype(float)
        # Points fade out over the scan's last voxel; a hard edge would make the steps oscillate.
        weights = np.clip(np.minimum(at + 1, np.array(image.shape)[:, None, None] - at).min(axis=0), 0, 1)
        seen[moving] = weights.mean(axis=1)
        sees = (seen[moving] >= 0.2) & (values.std(axis=1) >= 1e-6)
        scores[moving[~sees]], moving = -1.0, moving[sees]
        if not moving.size:
            break
        shapes = poses[moving, :3, :3] / sizes[moving, None, None]
        change, scores[moving] = _step(level, shapes, values[sees], weights[sees])
        poses[moving] = poses[moving] @ np.linalg.inv(np.eye(4) + np.eye(4, 3) @ change)
        if not (moving := moving[np.abs(change).max(axis=(1, 2)) >= level.tolerance]).size:
            break
    return [Pose(*fields) for fields in zip(poses, sizes.tolist(), scores.tolist(), seen.tolist(), strict=True)]


def _mixed(design: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The regressors, (poses, 16, n), of the mixture of channels that is most like each pose's `values`."""
    if len(design) > 1:
        channels = design[:, 15] - (shares @ design[:, 15].T)[..., None]
        weighted = channels * shares[:, None]
        mixes = np.linalg.solve(weighted @ channels.mT + 1e-5 * np.eye(len(design)), weighted @ values[..., None])
        return np.tensordot(mixes[..., 0], design, 1)
    return design


def _normal_equations(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """To regress `values` on the `design` and a constant: (poses, 17, 17) and (poses, 17, 1)."""
    roots, rows = np.sqrt(weights), np.empty((len(values), 18, values.shape[1]))
    np.multiply(design, roots[:, None], out=rows[:, :16])
    rows[:, 16], rows[:, 17] = roots, roots * values
    products = rows @ rows.mT  # NumPy halves the work of a symmetric product.
    return products[:, :17, :17], products[:, :17, 17:]


def _step(level: Level, shapes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's change, (poses, 3, 4), and its correlation so far, from the scan's `values`, (poses, n)."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    design = _mixed(level.design, values, shares)
    ours, theirs = (one - np.vecdot(shares, one)[:, None] for one in (design[:, 15], values))
    variance, spread, covariance = (
        np.vecdot(shares * a, b) / (1 - np.vecdot(shares, shares)) + 1e-12
        for a, b in ((ours, ours), (theirs, theirs), (ours, theirs))
    )
    scores, gains = covariance / np.sqrt(variance * spread), np.sqrt(spread / variance)
    normal, target = _normal_equations(design, values / gains[:, None], shares / variance[:, None])
    stretch = rigid_part(shapes).mT @ shapes - np.eye(3)
    stiffness = STIFFNESS * (1 - scores[:, None, None] ** 2)
    normal[:, :12, :12] += stiffness * (_STRAIN.T @ _STRAIN)
    target[:, :12] += stiffness * (_STRAIN.T @ stretch.reshape(-1, 9, 1))
    change = np.linalg.solve(normal + 1e-6 * np.eye(17), target)[:, :12].reshape(-1, 3, 4)
    return change / np.maximum(np.abs(change).max(axis=(1, 2), keepdims=True) / 0.1, 1), scores
