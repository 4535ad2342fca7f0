"""Rigid registration of two contrasts of one subject."""

import numpy as np
import SimpleITK as sitk

from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import shrink

FEW_SLICES = 32  # under which shrinking would leave too few


def _itk(scan: Scaled) -> sitk.Image:
    """At about 2 mm. Both images use RAS for ITK's world, which is harmless while they stay in memory."""
    data, to_voxels = shrink(scan.data, 2 / scan.spacing)
    affine = scan.affine @ to_voxels
    image = sitk.GetImageFromArray(data.T)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image


def coregister(first: Scaled, second: Scaled, from_headers: bool = False) -> np.ndarray:
    """The rigid matrix from the voxels of `first` to those of `second`, by mutual information.

    It starts by joining their centres of mass or, as suits a slab, `from_headers`. It then ends on a finer level,
    which halves its error. Raises RuntimeError if the two images stop overlapping.
    """
    fixed, moving = _itk(first), _itk(second)
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(32)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.01, 100, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2])
    method.SetSmoothingSigmasPerLevel([4, 1.5])
    method.SetNumberOfWorkUnits(1)  # The order of sums, and so the result, would vary between threads.
    moments = sitk.CenteredTransformInitializerFilter.MOMENTS
    rigid = sitk.Euler3DTransform(sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform(), moments))
    if from_headers:
        rigid.SetTranslation((0.0, 0.0, 0.0))
        is_thin = min(*fixed.GetSize(), *moving.GetSize()) < FEW_SLICES
        method.SetShrinkFactorsPerLevel([1, 1, 1] if is_thin else [4, 2, 1])
        method.SetSmoothingSigmasPerLevel([4, 1.5, 0])
    method.SetInitialTransform(rigid, inPlace=True)
    method.Execute(fixed, moving)
    world = np.eye(4)
    world[:3, :3], world[:3, 3] = np.reshape(rigid.GetMatrix(), (3, 3)), rigid.TransformPoint((0.0, 0.0, 0.0))
    return np.linalg.inv(second.affine) @ world @ first.affine
