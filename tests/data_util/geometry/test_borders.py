import numpy as np
import pytest
from scipy import ndimage

from data_util.geometry.borders import smooth_borders
from tests.support import smooth_noise


@pytest.mark.parametrize("axis", range(3))
def test_between_two_classes_it_blurs_the_lead_at_their_border(axis):
    line = np.random.default_rng(0).uniform(-1, 1, 200)
    lead = np.moveaxis(np.tile(line, (3, 4, 1)), 2, axis)
    classes, margin = smooth_borders(np.where(lead > 0, 7, 300), np.abs(lead), 0.2)
    at_border = np.abs(ndimage.convolve1d(np.sign(line), [1, 1, 1])) < 3
    at_border[[0, -1]] = False
    expected = np.where(at_border, ndimage.convolve1d(line, [0.2, 0.6, 0.2]), line)
    assert np.any(np.sign(expected) != np.sign(line))
    ours = np.moveaxis(np.where(classes == 7, margin, -margin), axis, 2)
    np.testing.assert_allclose(ours, np.broadcast_to(expected, ours.shape), atol=1e-6)


@pytest.mark.parametrize(("lead", "slice_axis", "is_kept"), [(0.1, None, False), (0.9, None, True), (0.1, 2, True)])
def test_a_thin_sheet_stays_if_it_is_sure_or_a_whole_thick_slice(lead, slice_axis, is_kept):
    sheet = np.zeros((5, 5, 5), np.uint16)
    sheet[:, :, 2] = 1
    classes, _ = smooth_borders(sheet, np.where(sheet, lead, 1), 0.08, slice_axis)
    assert np.array_equal(classes, sheet * is_kept)
    assert sheet[:, :, 2].all()


def test_it_favours_no_side():
    classes = np.digitize(smooth_noise((20, 20, 20)), [-0.5, 0, 0.5])
    margin = np.random.default_rng(0).random(classes.shape)
    ours = smooth_borders(classes, margin, 0.1)[0]
    assert np.any(ours != classes)
    assert np.array_equal(smooth_borders(classes[::-1], margin[::-1], 0.1)[0][::-1], ours)
