import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.geometry.resample import Detail, classes_at, resample, resample_classes, translation
from tests.support import smooth_noise

SHAPE = (26, 30, 22)
MATRIX = translation([1.3, -2.4, 0.6])
MATRIX[:3, :3] = Rotation.from_euler("z", 8, degrees=True).as_matrix()


def round_trip(true, image):
    """The wrong voxels, once `true` has been on a turned grid and is back, with any detail from `image`."""
    detail = None if image is None else Detail(resample(image, MATRIX, SHAPE, extend=True), image)
    back = resample_classes(resample_classes(true, MATRIX, SHAPE), np.linalg.inv(MATRIX), SHAPE, detail=detail)
    return (back != true)[6:-6, 6:-6, 3:-3]


def test_a_scans_own_voxels_give_back_the_borders_that_resampling_blurred():
    true = (smooth_noise(SHAPE, sigma=1.2) > 0).astype(np.uint8)
    blurred = round_trip(true, None).sum()
    for image in (0.3 + 0.4 * true, 0.7 - 0.4 * true):
        assert round_trip(true, np.float32(image)).sum() < blurred / 4


def test_a_border_that_the_scan_does_not_show_stays_where_it_is():
    true = (smooth_noise(SHAPE) > 0).astype(np.uint8)
    np.testing.assert_array_equal(round_trip(true, np.full(SHAPE, 0.5, np.float32)), round_trip(true, None))


@given(st.integers(2, 6), st.integers(0, 99))
def test_the_vote_equals_interpolating_each_class_alone(count, seed):
    rng = np.random.default_rng(seed)
    classes, points = rng.integers(count, size=(5, 6, 4)), rng.uniform(0, 3, (3, 50))
    shares = [ndimage.map_coordinates(np.float64(classes == index), points, order=1) for index in range(count)]
    np.testing.assert_array_equal(classes_at(classes, points), np.argmax(shares, axis=0))


def test_the_vote_holds_inside_wide_structures_and_beyond_the_edge():
    classes = np.digitize(smooth_noise(SHAPE), [-0.5, 0.5]).astype(np.uint8)
    points = np.random.default_rng(0).uniform(-4, np.add(SHAPE, 3)[:, None], (3, 30_000))
    shares = [
        ndimage.map_coordinates(np.float64(classes == index), points, order=1, mode="grid-constant", cval=index == 0)
        for index in range(3)
    ]
    np.testing.assert_array_equal(classes_at(classes, points), np.argmax(shares, axis=0))
