"""A quick deformable registration that needs no training, for two images of one contrast on one grid."""

import numpy as np
import SimpleITK as sitk

LEVELS = (4, 30), (2, 20), (1, 8)  # each level's shrinking, and its steps


def demons(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """From each voxel of `fixed` to its place in `moving`: (x, y, z, 3), in voxels."""
    fields: list[sitk.Image] = []
    for factor, steps in LEVELS:
        factors = [max(min(factor, side // 8), 1) for side in fixed.shape[::-1]]
        pair = [sitk.BinShrink(sitk.GetImageFromArray(one.astype(np.float32)), factors) for one in (fixed, moving)]
        registration = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        registration.SetNumberOfIterations(steps)
        registration.SetStandardDeviations(1.5)
        earlier = [sitk.Resample(field, pair[0], useNearestNeighborExtrapolator=True) for field in fields]
        fields = [registration.Execute(*pair, *earlier)]
    return sitk.GetArrayFromImage(fields[0])[..., ::-1].astype(np.float32)
