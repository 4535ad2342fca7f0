"""Notice a header whose voxel size is in another unit than the atlas's. Rodent labs multiply theirs by 10."""

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.volume import Volume

MOST_RATIO = 5.0  # A finer scan or a wider view differs in one of voxel and extent. Another unit changes both.


def _voxel_and_extent(scan: Volume | Scaled) -> np.ndarray:
    """Their mean sides, in mm."""
    return np.cbrt(np.prod(scan.spacing) * np.array([1, np.prod(scan.data.shape[:3], dtype=float)]))


def unit_ratio(scan: Volume | Scaled, atlas: Volume | Scaled) -> float:
    """The power of ten by which the scan's header overstates its size, going by the atlas's. It is usually 1."""
    ratios = _voxel_and_extent(scan) / _voxel_and_extent(atlas)
    is_other_unit = (ratios > MOST_RATIO).all() or (ratios < 1 / MOST_RATIO).all()
    return float(10 ** np.round(np.log10(ratios[1]))) if is_other_unit else 1.0
