"""Carry an atlas's labels onto one scan without any training, so that the user can see whether the atlas suits it."""

import numpy as np
from scipy import ndimage
from skimage.exposure import match_histograms

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.demons import demons
from data_util.geometry.resample import resample_classes
from styleseg.planning.design import planned
from styleseg.run.labelled import Labelled

VOXELS = 1_200_000  # of the grid on which the two are registered


def carried(atlas: Labelled, case: Case, orientation: str | None) -> np.ndarray:
    """Classes on the grid of the `case`, which is one volume in one contrast."""
    scan, space = read_case(case, orientation), planned(atlas, [case], {"max_voxels": VOXELS}, orientation).space
    placed, ours = space.place(space.scale(scan)), space.image(space.atlas, space.matrix)
    field = demons(match_histograms(placed.image, ours), ours)
    at = np.tensordot(space.matrix[:3, :3], np.indices(space.shape) + np.moveaxis(field, 3, 0), 1)
    warped = ndimage.map_coordinates(atlas.classes, at + space.matrix[:3, 3].reshape(3, 1, 1, 1), order=0)
    return resample_classes(warped, np.linalg.inv(placed.matrix), scan.data.shape).astype(atlas.classes.dtype)
