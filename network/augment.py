"""Random affine, B-spline and intensity augmentation.

The random numbers are drawn in NumPy and applied in TensorFlow, so that an example depends on its
generator alone, whichever replica or resumed process makes it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from network.filters import along_axes, blur
from network.warp import grid

import tensorflow as tf

KNOT_SPACING = 16  # voxels
WAVES = 4  # in a random curve of intensity
PERIOD, CURVE_POINTS = 2.0, 2048  # of that curve. Looking it up is several times faster than taking sines


def spline(knots: tf.Tensor, shape: Sequence[int]) -> tf.Tensor:
    """Evaluate a cubic B-spline with `knots` (batch, i, j, k, channels), at least 4 an axis, on a grid."""
    matrices = []
    for count, size in zip(knots.shape[1:4], shape, strict=True):
        d = np.abs(np.subtract.outer(np.linspace(1, count - 2, size), np.arange(count)))
        matrices.append((np.clip(2 - d, 0, None) ** 3 - 4 * np.clip(1 - d, 0, None) ** 3) / 6)
    return along_axes(knots, matrices)


def draw_geometry(
    rng: np.random.Generator,
    shape: Sequence[int],
    centre: np.ndarray,
    strength: float,
    flip: bool = False,
    slice_axis: int | None = None,
    rotation: float | None = None,
) -> dict[str, np.ndarray]:
    """A random placement of a grid of `shape` around `centre`, in voxels, for `place`.

    At `strength` 1 the deviations are 2.5° of rotation an axis, unless `rotation` gives another, 4% of scale and
    0.7 voxels of bending. With a `slice_axis`, every point stays on a whole slice.
    """
    angles = rng.normal(0, 2.5 * strength if rotation is None else rotation, 3)
    zooms = rng.normal(0, 0.04 * strength, 3)
    knots = rng.normal(0, 2 * strength, [1, *(size // KNOT_SPACING + 4 for size in shape), 3])
    if slice_axis is not None:
        across, half = np.arange(3) == slice_axis, (np.array(shape) - 1) / 2
        # The draw for the third axis zooms both others, so that size varies more than shape.
        zooms = np.where(across, 0, 0.5 * zooms + 0.9 * zooms[slice_axis])
        angles, knots = angles * across, knots * ~across
        centre = np.where(across, np.round(centre - half) + half, centre)
    matrix = Rotation.from_rotvec(angles, degrees=True).as_matrix() * np.exp(zooms) * [-1 if flip else 1, 1, 1]
    return {
        name: np.asarray(value, np.float32)
        for name, value in [("matrix", matrix), ("centre", centre), ("knots", knots)]
    }


def place(geometry: dict[str, tf.Tensor], shape: Sequence[int]) -> tf.Tensor:
    """The points, (1, *shape, 3), that the voxels of an augmented grid read."""
    offsets = grid(shape) - (np.array(shape, np.float32) - 1) / 2
    rotated = tf.add_n([offsets[..., axis, None] * geometry["matrix"][:, axis] for axis in range(3)])
    return geometry["centre"] + rotated + spline(geometry["knots"], shape)


def draw_intensity(rng: np.random.Generator, shape: Sequence[int], strength: float) -> dict[str, np.ndarray]:
    """A random gamma, bias field and noise for `vary_intensity`."""
    noise = rng.standard_normal([1, *shape, 1], dtype=np.float32) * np.float32(rng.uniform(0, 0.02 * min(strength, 1)))
    bias = rng.normal(0, 0.04 * strength) + rng.normal(0, 0.1 * strength, [1, 4, 4, 4, 1])
    return {
        "gamma": np.array(np.exp(rng.normal(0, 0.1 * strength)), np.float32),
        "bias": bias.astype(np.float32),
        "noise": noise,
    }


def vary_intensity(image: tf.Tensor, intensity: dict[str, tf.Tensor]) -> tf.Tensor:
    """Change the look of an image, (1, x, y, z, 1), scaled from 0 to about 1. Empty background stays empty."""
    varied = tf.maximum(image, 0.0) ** intensity["gamma"] * tf.exp(spline(intensity["bias"], image.shape[1:4]))
    return tf.where(image > 0, varied + intensity["noise"], 0.0)


def draw_contrast(rng: np.random.Generator, classes: int, strength: float, by_structure: bool) -> dict[str, np.ndarray]:
    """A random curve of intensity and, if `by_structure`, a brightness for each class, for `vary_contrast`."""
    gains = rng.normal(0, 0.25 * strength, classes) * (by_structure and rng.random() < 0.6)
    gains[0] = 0
    waves = rng.normal(0, 0.25 * strength, WAVES) * (rng.random() < 0.6)
    frequencies = np.pi * np.arange(1, WAVES + 1)
    # Each wave changes the curve's slope by as much as any other.
    curve = np.sin(np.outer(np.arange(CURVE_POINTS) * PERIOD / CURVE_POINTS, frequencies)) @ (waves / frequencies)
    return {"gains": np.exp(gains).astype(np.float32), "curve": curve.astype(np.float32)}


def vary_contrast(image: tf.Tensor, classes: tf.Tensor, contrast: dict[str, tf.Tensor]) -> tf.Tensor:
    """Change the contrast between an image's tissues. Both volumes are (1, x, y, z, 1)."""
    gains = blur(tf.gather(contrast["gains"], tf.maximum(classes, 0)), 0.5)
    curve = tf.gather(contrast["curve"], tf.cast(image * (CURVE_POINTS / PERIOD) + 0.5, tf.int32) % CURVE_POINTS)
    return tf.where(image > 0, tf.maximum((image + curve) * gains, 1e-3), 0.0)
