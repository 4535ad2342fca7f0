import numpy as np
import pytest
from scipy import ndimage

from network import augment, filters
from network.fused import compiled, fused_loss
from network.losses import smoothness
from network.voxelmorph_import import voxelmorph
from network.warp import Warp, compose, grid, jacobian, sample, vote, warp
from tests.support import smooth_noise

import tensorflow as tf

SHAPE = (9, 12, 7)


def test_warp_equals_voxelmorph_in_values_and_gradients():
    volume, field, weights = (tf.constant(smooth_noise((2, *SHAPE, c), c)) for c in (2, 3, 2))
    results = []
    for layer in (Warp(), Warp(voxelmorph=True)):
        with tf.GradientTape() as tape:
            tape.watch([volume, field])
            warped = layer(volume, 2 * field)
            total = tf.reduce_sum(warped * weights)
        results.append([warped, *map(tf.convert_to_tensor, tape.gradient(total, [volume, field]))])
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_keeping_a_gradients_parts_changes_neither_it_nor_the_values():
    volume, points = tf.constant(smooth_noise((2, *SHAPE, 2))), grid(SHAPE) + 2 * smooth_noise((2, *SHAPE, 3), 1)

    def both(points, in_a_loss):
        with tf.GradientTape() as tape:
            tape.watch(points)
            values = sample(volume, points, in_a_loss) ** 2
        return values, tape.gradient(values, points)

    assert "opt-barrier" in compiled(both).experimental_get_compiler_ir(points, True)("hlo")
    for kept, plain in zip(compiled(both)(points, True), both(points, False), strict=True):
        np.testing.assert_allclose(kept, plain, atol=1e-4)


def test_a_volume_of_one_slice_is_read_within_it():
    volume = smooth_noise((1, 4, 1, 3, 1))
    np.testing.assert_allclose(sample(tf.constant(volume), grid((4, 1, 3)) + [0, 0.4, 0]), volume, atol=1e-6)


@pytest.mark.parametrize("window", [(3, 3, 3), (5, 1, 5), (4, 2, 3), (9, 6, 1)])
def test_box_sums_by_shifts_and_by_products_equal_scipys(window):
    volume = smooth_noise((1, *SHAPE, 2))
    origin = [0, *(side % 2 - 1 for side in window), 0]
    mean = ndimage.uniform_filter(volume, (1, *window, 1), mode="constant", origin=origin)
    np.testing.assert_allclose(filters.box_sum(tf.constant(volume), window), mean * np.prod(window), atol=1e-3)


def test_a_shift_of_three_moves_a_cube_by_three():
    cube = np.zeros((1, *SHAPE, 1), np.float32)
    cube[:, 2:5, 5:8, 1:3] = 1
    field = tf.broadcast_to([0.0, 3.0, 0.0], (1, *SHAPE, 3))
    np.testing.assert_array_equal(warp(tf.constant(cube), field), np.roll(cube, -3, 2))


def test_vote_is_the_largest_interpolated_share():
    classes = np.random.default_rng(0).integers(0, 4, (1, *SHAPE, 1))
    points = grid(SHAPE) + smooth_noise((1, *SHAPE, 3))
    at = np.moveaxis(points[0], -1, 0)
    shares = [
        ndimage.map_coordinates(np.float64(classes[0, ..., 0] == k), at, order=1, mode="nearest") for k in range(4)
    ]
    np.testing.assert_array_equal(vote(tf.constant(classes), points)[0, ..., 0], np.argmax(shares, 0))


def test_composing_equals_warping_twice():
    ramp = grid(SHAPE)  # Linear, so that interpolating it twice is exact.
    first, second = (0.3 * tf.constant(smooth_noise((1, *SHAPE, 3), seed)) for seed in (1, 2))
    inner = np.s_[:, 2:-2, 2:-2, 2:-2]
    np.testing.assert_allclose(
        warp(ramp, compose(first, second))[inner], warp(warp(ramp, first), second)[inner], atol=1e-4
    )


def test_jacobian_of_a_linear_map_is_its_determinant():
    matrix = np.float32([[-0.5, 0.2, 0], [0.1, 1.2, 0.3], [0, -0.4, 0.9]])
    np.testing.assert_allclose(jacobian(grid(SHAPE) @ matrix.T - grid(SHAPE)), np.linalg.det(matrix), atol=1e-4)


def test_filters_equal_scipy():
    volume = smooth_noise((2, *SHAPE, 2))
    box = 125 * ndimage.uniform_filter(volume, 5, mode="constant", axes=(1, 2, 3))
    np.testing.assert_allclose(filters.box_sum(tf.constant(volume), 5), box, atol=1e-3)
    larger = ndimage.zoom(volume, (1, 2, 3, 2, 1), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(filters.resize(tf.constant(volume), larger.shape[1:4]), larger, atol=1e-5)
    blurred = [ndimage.gaussian_filter(x, 1.0, mode="constant", axes=(1, 2, 3)) for x in (volume, np.ones_like(volume))]
    np.testing.assert_allclose(filters.blur(tf.constant(volume), 1.0), blurred[0] / blurred[1], atol=1e-5)


def test_a_resized_field_moves_the_same_distance():
    field = filters.resize_field(tf.ones((1, 4, 6, 8, 3)), (8, 6, 4))
    np.testing.assert_allclose(field[0, 3, 2, 1], [2, 1, 0.5])


def test_spline_equals_scipy():
    knots = smooth_noise((1, 5, 6, 4, 1), sigma=0.1)
    at = np.meshgrid(*(np.linspace(1, n - 2, m) for n, m in zip((5, 6, 4), SHAPE, strict=True)), indexing="ij")
    expected = ndimage.map_coordinates(knots[0, ..., 0], at, order=3, prefilter=False)
    np.testing.assert_allclose(augment.spline(tf.constant(knots), SHAPE)[0, ..., 0], expected, atol=1e-5)


@pytest.mark.parametrize("flip", [False, True])
def test_augmentation_of_no_strength_is_the_identity_or_a_flip(flip):
    geometry = augment.draw_geometry(np.random.default_rng(0), SHAPE, (np.array(SHAPE) - 1) / 2, 0, flip)
    np.testing.assert_allclose(augment.place(geometry, SHAPE), grid(SHAPE)[:, :: -1 if flip else 1], atol=1e-5)


def test_a_fused_loss_keeps_its_value_and_gradient():
    field, results = tf.constant(smooth_noise((1, *SHAPE, 3))), []
    for loss in (smoothness, fused_loss(smoothness)):
        with tf.GradientTape() as tape:
            tape.watch(field)
            value = 3 * loss(field)
        results.append((value, tape.gradient(value, field)))
    for plain, fused in zip(*results, strict=True):
        np.testing.assert_allclose(plain, fused, atol=1e-6)
    assert float(results[0][0]) == pytest.approx(
        3 * float(voxelmorph().losses.Grad("l2").loss(None, field)[0]), rel=1e-5
    )
