"""Notice a header whose voxel size is in the wrong unit."""

from dataclasses import dataclass

import numpy as np

from data_util.errors import InputError
from data_util.geometry.intensity import Scaled
from data_util.volume import Volume

MOST_RATIO = 5.0  # A finer scan or a wider view differs in one of voxel and extent. A wrong unit changes both.


@dataclass(frozen=True)
class Size:
    """The mean side of a scan's `voxel` and of its whole `extent`, in millimetres."""

    voxel: float
    extent: float

    @classmethod
    def of(cls, scan: Volume | Scaled) -> "Size":
        voxel = float(np.cbrt(np.prod(scan.spacing)))
        return cls(voxel, voxel * float(np.cbrt(np.prod(scan.data.shape[:3]))))

    def check(self, atlas: "Size", source: object) -> None:
        ratios = np.array([self.voxel / atlas.voxel, self.extent / atlas.extent])
        if (ratios > MOST_RATIO).all() or (ratios < 1 / MOST_RATIO).all():
            factor = f"{ratios[1]:.0f} times" if ratios[1] > 1 else f"1/{1 / ratios[1]:.0f} of"
            raise InputError(
                f"{source} is {factor} the atlas's size: its voxel size is {self.voxel:.3g} mm, and the atlas's is "
                f"{atlas.voxel:.3g} mm. One of the two headers has a wrong voxel size or unit. Correct that header."
            )
