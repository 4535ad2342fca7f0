from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.datasets.loading import together
from data_util.errors import InputError, noted
from data_util.formats.reading import read_scan
from data_util.geometry.contrasts import scale_all, warn_of_movement
from data_util.geometry.intensity import scale
from data_util.geometry.resample import translation
from data_util.volume import Volume


@pytest.fixture(scope="module")
def first(cohort):
    return read_scan(cohort / "imagesTr/demo_00.nii.gz")


def inverted(first, moved=None):
    """Another contrast, on a grid twice as fine along x, and stored backwards along y."""
    data = np.where(first.data > 0, 2.0 * first.data.max() - first.data, 0)
    fine = ndimage.zoom(data, (2, 1, 1), order=0, grid_mode=True, mode="nearest")[:, ::-1]
    to_first = translation((-0.25, first.data.shape[1] - 1, 0)) @ np.diag([0.5, -1, 1, 1])
    other = Volume.from_stored(fine, (np.eye(4) if moved is None else moved) @ first.affine @ to_first, "other")
    return other, scale(replace(first, data=data)).data


def test_a_contrast_on_another_grid_is_placed_by_its_header(first):
    other, expected = inverted(first)
    scan = together([first, None, other])
    stack = scale_all(scan, [None] * 3, registers=False).stacked(lambda one, _: one.data)
    np.testing.assert_allclose(np.moveaxis(stack, -1, 0), [scale(first).data, 0 * expected, expected], atol=0.01)
    with noted() as warnings:
        warn_of_movement(scan, [None] * 3)
    assert not warnings


def test_a_patient_who_moved_is_noticed_and_registered(first):
    moved = nib.affines.from_matvec(Rotation.from_euler("z", 6, degrees=True).as_matrix(), (7, -6, 4))
    other, expected = inverted(first, moved)
    with noted() as warnings:
        warn_of_movement(together([first, other]), [None] * 2)
    assert "other is misaligned with" in warnings[0]
    errors = [
        np.abs(scale_all(together([first, other]), [None] * 2, way).further[0].data - expected).mean()
        for way in (False, True)
    ]
    assert errors[1] < errors[0] / 4


def test_a_contrast_that_lies_elsewhere_is_refused(first):
    with pytest.raises(InputError, match="other lies outside"):
        scale_all(together([first, inverted(first, translation(900))[0]]), [None] * 2, registers=False)
