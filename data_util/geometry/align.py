"""Affine alignment to the atlas by Gauss-Newton steps, on a pyramid of sampled points.

Each step regresses the scan's values on the atlas's values, a linear bias field and the atlas's
gradients. It draws no random numbers and ignores both origins, so one scan always gets one answer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import shrink, translation

CELLS = (10, 20, 32)  # samples across the anatomy at each level
STIFFNESS = 5.0  # the pull towards a rigid transform, which keeps crops without an outline from collapsing
_TILTS = [Rotation.from_rotvec(axis * angle, degrees=True).as_matrix() for axis in np.eye(3) for angle in (-30, 30)]
_RIGHT_ANGLES = [
    Rotation.from_rotvec(axis * angle, degrees=True).as_matrix() for axis in np.eye(3) for angle in (90, 180, 270)
]
_LINEAR = np.eye(12).reshape(3, 4, 12)[:, :3]
_STRAIN = ((_LINEAR + _LINEAR.transpose(1, 0, 2)) / 2).reshape(9, 12)  # of a change of pose
STEPS, TRIAL_STEPS = 30, 6
TOLERANCE = 0.05  # of a level's cell
FIXED_TOLERANCE = 3e-4  # of the anatomy's size, at every level. It is needlessly fine
WELL_ALIGNED = 0.92  # a correlation that no rotated start could beat
ROTATION_MUST_LEAVE = 0.6  # a rotated pose wins if its misfit is under this fraction of the upright pose's
ROTATION_MAY_TRAIL = 1.2  # a rotated pose is refined if its coarse misfit is under this multiple of the upright's
HOPELESS = 2.0  # rotations are dropped if their misfit after the trial steps is over this multiple of the upright's
LOPSIDED = 0.15  # of the atlas's extent. Centres of mass that lie farther apart give an extra starting pose


@dataclass(frozen=True)
class Alignment:
    """`matrix` leads from the atlas's voxels to the scan's. It `is_rotated` if that needed a right-angle rotation."""

    matrix: np.ndarray
    correlation: float
    is_rotated: bool = False


@dataclass(frozen=True)
class _Level:
    """The atlas's samples: `points` (4, n) in units of its size, and the regressors (n, 17) there.

    A pose has settled once a step changes it by less than the `tolerance`, in the same units.
    """

    cell: float
    points: np.ndarray
    design: np.ndarray
    tolerance: float


class _Pyramid:
    """A scan, blurred on demand. Its world is centred on its view, or its mass if masked, in units of `size` mm."""

    def __init__(self, scan: Scaled, size: float, cell: float, mass: np.ndarray | None = None) -> None:
        self.masked = scan.masked
        self.data, self.to_voxels = shrink(scan.data, cell / scan.spacing)
        self.spacing = scan.spacing * np.diag(self.to_voxels)[:3]
        self.mass_voxel = mass = np.array(ndimage.center_of_mass(self.data)) if mass is None else mass
        middle = mass if scan.masked else (np.array(self.data.shape) - 1) / 2
        linear = np.eye(4)
        linear[:3, :3] = scan.affine[:3, :3] @ self.to_voxels[:3, :3] / size
        self.from_world = translation(middle) @ np.linalg.inv(linear)
        self.mass = linear[:3, :3] @ np.subtract(mass, middle)

    def blurred(self, cell: float) -> np.ndarray:
        return ndimage.gaussian_filter(self.data, 0.5 * cell / self.spacing, mode="nearest")


class Aligner:
    """Aligns scans to `atlas`: at first on the whole of it, at last on `box`, (2, 3), its voxels of interest.

    With `search`, it also tries the scan rotated by right angles. With `by_mass`, it also starts by matching
    the centres of mass, for a body that lies to one side of its view.
    Each level ends once its steps are under the `tolerance`, in its cells. Without one it aligns as older runs did:
    it follows up even hopeless rotations, and never tries the upright pose where a rotated one has led.

    `samples`, (4, n), is all that alignment reads of the atlas's voxels: their centre of mass, and then the blurred
    intensity and its gradient at each level's points. With these, a blurred atlas aligns as the sharp one did.
    """

    def __init__(
        self,
        atlas: Scaled,
        box: np.ndarray,
        search: bool = False,
        by_mass: bool = False,
        tolerance: float | None = None,
        samples: np.ndarray | None = None,
    ) -> None:
        self._search, self._tolerance = search, tolerance
        self.size = float(np.prod((box[1] - box[0]) * atlas.spacing) ** (1 / 3))
        whole = np.array([[0, 0, 0], atlas.data.shape]) - 0.5
        extent = float(np.prod(atlas.data.shape * atlas.spacing) ** (1 / 3))
        self._lopsided = LOPSIDED * extent / self.size if by_mass else np.inf
        regions = [(self.size / cells, box) for cells in CELLS]
        if extent > 1.5 * self.size:
            regions = [(extent / cells, whole) for cells in CELLS[:2]] + regions[1:]
        self._atlas = _Pyramid(atlas, self.size, regions[-1][0], None if samples is None else samples[1:, 0])
        self._from_voxels = np.linalg.inv(self._atlas.to_voxels @ self._atlas.from_world)
        self._middle = self._from_voxels @ [*box.mean(axis=0), 1]
        grids = [_grid(cell, region, atlas.spacing) for cell, region in regions]
        if samples is None:
            probed = (self._probe(cell, voxels) for (cell, _), voxels in zip(regions, grids, strict=True))
            samples = np.hstack([np.append(0, self._atlas.mass_voxel)[:, None], *probed])
        self.samples, ends = samples, np.cumsum([1, *(voxels.shape[1] for voxels in grids)])
        if samples.shape != (4, ends[-1]):
            raise ValueError("these are not the samples of this atlas")
        self._levels = [
            self._level(cell, voxels, samples[:, start:end])
            for (cell, _), voxels, start, end in zip(regions, grids, ends, ends[1:], strict=False)
        ]

    def _probe(self, cell: float, voxels: np.ndarray) -> np.ndarray:
        """The blurred atlas and its gradient at `voxels`, (4, n). They are 0 outside it."""
        image = self._atlas.blurred(cell)
        at = (np.linalg.inv(self._atlas.to_voxels) @ voxels)[:3]
        probed = [ndimage.map_coordinates(a, at, order=1, mode="nearest") for a in (image, *np.gradient(image))]
        return np.array(probed) * _inside(at, image.shape)

    def _level(self, cell: float, voxels: np.ndarray, samples: np.ndarray) -> _Level:
        tolerance = self._tolerance * cell / self.size if self._tolerance else FIXED_TOLERANCE
        keep = samples[0] > 0.01
        points, values = (self._from_voxels @ voxels)[:, keep], samples[0, keep]
        gradient = self._atlas.from_world[:3, :3].T @ samples[1:, keep]
        columns = [*(gradient[:, None] * points).reshape(12, -1), *(values * points), np.ones_like(values)]
        return _Level(cell, points, np.stack(columns).T, tolerance)  # Each column lies in one piece.

    def __call__(self, scan: Scaled) -> Alignment:
        pyramid = _Pyramid(scan, self.size, self._levels[-1].cell)
        # A head may be tilted in the scanner, and an oblique header may or may not follow it.
        along_grids = _rigid(np.linalg.inv(pyramid.from_world[:3, :3])) @ _rigid(self._atlas.from_world[:3, :3])
        first, *finer = self._levels
        starts = [_pose(rotation) for rotation in (np.eye(3), along_grids, *_TILTS)]
        if np.linalg.norm(apart := pyramid.mass - self._atlas.mass) > self._lopsided:
            starts.append(translation(apart))
        upright, coarse_score = _best([first], pyramid, starts)
        (pose, score), is_rotated = _best(finer, pyramid, [upright]), False
        if self._search and score < WELL_ALIGNED and (promising := self._promising(pyramid, coarse_score)):
            rotated, rotated_score = _best([first], pyramid, promising)
            if 1 - rotated_score < ROTATION_MAY_TRAIL * (1 - coarse_score):
                rotated, rotated_score = _best(finer, pyramid, [rotated])
                if self._tolerance and _beats(rotated_score, score):  # The gain may be from the shift alone.
                    there = _best(self._levels, pyramid, [translation((rotated @ self._middle - self._middle)[:3])])
                    pose, score = max((pose, score), there, key=lambda fit: fit[1])
                if _beats(rotated_score, score):
                    pose, score, is_rotated = rotated, rotated_score, True
        return Alignment(pyramid.to_voxels @ pyramid.from_world @ pose @ self._from_voxels, score, is_rotated)

    def _promising(self, pyramid: _Pyramid, upright: float) -> list[np.ndarray]:
        """The rotated poses that fit best after a few steps, unless all are far from the `upright` correlation."""
        level = self._levels[0]
        scores = _descend(level, pyramid, pyramid.blurred(level.cell), [*map(_pose, _RIGHT_ANGLES)], TRIAL_STEPS)[1]
        if self._tolerance and 1 - scores.max() > HOPELESS * (1 - upright):
            return []
        return [_pose(_RIGHT_ANGLES[index]) for index in np.argsort(scores)[::-1][:2]]


def _grid(cell: float, region: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Voxels `cell` mm apart, (4, n)."""
    axes = [np.arange(low + step / 2, high, step) for low, high, step in zip(*region, cell / spacing, strict=True)]
    return np.stack(np.meshgrid(*axes, [1.0], indexing="ij")).reshape(4, -1)


def _beats(rotated: float, upright: float) -> bool:
    """Whether the `rotated` correlation is high enough to overrule the header's orientation."""
    return 1 - rotated < ROTATION_MUST_LEAVE * (1 - upright)


def _best(levels: list[_Level], pyramid: _Pyramid, poses: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Refine the most promising of `poses` over `levels`. Gives the final pose and its correlation."""
    for level in levels:
        fits, scores = _descend(level, pyramid, pyramid.blurred(level.cell), poses)
        # A tilted start must win clearly, since coarse levels cannot tell near-symmetric poses apart.
        chosen = np.argmax(scores >= scores.max() - 0.1 * (1 - scores.max()))
        poses = [fits[chosen]]
    return poses[0], float(scores[chosen])


def _pose(rotation: np.ndarray) -> np.ndarray:
    return np.block([[rotation, np.zeros((3, 1))], [np.eye(4)[3:]]])


def _inside(at: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ((at >= -0.5) & (at <= np.array(shape)[:, None] - 0.5)).all(axis=0)


def _rigid(linear: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(linear)
    return left @ right


def _descend(
    level: _Level, scan: _Pyramid, image: np.ndarray, starts: list[np.ndarray], steps: int = STEPS
) -> tuple[np.ndarray, np.ndarray]:
    """Improve poses, from the atlas's world to the scan's, side by side: (poses, 4, 4), and their correlations."""
    poses, scores, moving = np.array(starts), np.full(len(starts), -1.0), np.arange(len(starts))
    for _ in range(steps):
        at = ((scan.from_world @ poses[moving])[:, :3] @ level.points).swapaxes(0, 1)
        values = ndimage.map_coordinates(image, at, order=1, mode="nearest").astype(float)
        # Points fade out over the scan's last voxel; a hard edge would make the steps oscillate.
        weights = np.clip(np.minimum(at + 1, np.array(image.shape)[:, None, None] - at).min(axis=0), 0, 1)
        sees = (weights.mean(axis=1) >= 0.2) & (values.std(axis=1) >= 1e-6)
        scores[moving[~sees]], moving = -1.0, moving[sees]
        if not moving.size:
            break
        change, scores[moving] = _step(level, poses[moving], values[sees], weights[sees])
        poses[moving] = poses[moving] @ np.linalg.inv(np.eye(4) + np.pad(change, [(0, 0), (0, 1), (0, 0)]))
        if not (moving := moving[np.abs(change).max(axis=(1, 2)) >= level.tolerance]).size:
            break
    return poses, scores


def _step(level: _Level, poses: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's change, (poses, 3, 4), and its correlation so far, from the scan's `values`, (poses, n)."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    ours, theirs = (one - np.vecdot(shares, one)[:, None] for one in (level.design[:, 15], values))
    variance, spread, covariance = (
        np.vecdot(shares * a, b) / (1 - np.vecdot(shares, shares))
        for a, b in ((ours, ours), (theirs, theirs), (ours, theirs))
    )
    scores, gains = covariance / np.sqrt(variance * spread), np.sqrt(spread / variance)
    weighted = level.design.T * (shares / variance[:, None])[:, None]
    normal, target = weighted @ level.design, weighted @ (values / gains[:, None])[..., None]
    stretch = _rigid(poses[:, :3, :3]).mT @ poses[:, :3, :3] - np.eye(3)
    stiffness = STIFFNESS * (1 - scores[:, None, None] ** 2)
    normal[:, :12, :12] += stiffness * (_STRAIN.T @ _STRAIN)
    target[:, :12] += stiffness * (_STRAIN.T @ stretch.reshape(-1, 9, 1))
    change = np.linalg.solve(normal + 1e-6 * np.eye(17), target)[:, :12].reshape(-1, 3, 4)
    return change / np.maximum(np.abs(change).max(axis=(1, 2), keepdims=True) / 0.1, 1), scores
