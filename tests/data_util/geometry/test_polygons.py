import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.path import Path

from data_util.geometry.polygons import filled, outlines


@given(st.integers(0, 1000))
def test_filling_equals_matplotlibs(seed):
    polygon = np.random.default_rng(seed).uniform(-3, 16, (7, 2))
    theirs = Path(polygon).contains_points(np.indices((11, 14)).reshape(2, -1).T)
    np.testing.assert_array_equal(filled(polygon, (11, 14)).ravel(), theirs)


@given(arrays(bool, (9, 12), elements=st.sampled_from([True, True, False]), fill=st.nothing()))
def test_the_outlines_of_any_mask_fill_it_again_and_never_overlap(mask):
    np.testing.assert_array_equal(sum(filled(polygon, mask.shape).astype(int) for polygon in outlines(mask)), mask)
