"""Random affine, B-spline and intensity augmentation.

The random numbers are drawn in NumPy and applied in TensorFlow, so that an example depends on its
generator alone, whichever replica or resumed process makes it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from network.filters import along_axes
from network.warp import grid

import tensorflow as tf

KNOT_SPACING = 16  # voxels


def spline(knots: tf.Tensor, shape: Sequence[int]) -> tf.Tensor:
    """Evaluate a cubic B-spline with `knots` (batch, i, j, k, channels), at least 4 an axis, on a grid."""
    matrices = []
    for count, size in zip(knots.shape[1:4], shape, strict=True):
        d = np.abs(np.subtract.outer(np.linspace(1, count - 2, size), np.arange(count)))
        matrices.append((np.clip(2 - d, 0, None) ** 3 - 4 * np.clip(1 - d, 0, None) ** 3) / 6)
    return along_axes(knots, matrices)


def draw_geometry(
    rng: np.random.Generator, shape: Sequence[int], centre: np.ndarray, strength: float, flip: bool = False
) -> dict[str, np.ndarray]:
    """A random placement of a grid of `shape` around `centre`, in voxels, for `place`.

    At `strength` 1 the deviations are 2.5° of rotation an axis, 4% of scale and 0.7 voxels of bending.
    """
    rotation = Rotation.from_rotvec(rng.normal(0, 2.5 * strength, 3), degrees=True).as_matrix()
    matrix = rotation * np.exp(rng.normal(0, 0.04 * strength, 3)) * [-1 if flip else 1, 1, 1]
    knots = rng.normal(0, 2 * strength, [1, *(size // KNOT_SPACING + 4 for size in shape), 3])
    return {
        name: np.asarray(value, np.float32)
        for name, value in [("matrix", matrix), ("centre", centre), ("knots", knots)]
    }


def place(geometry: dict[str, tf.Tensor], shape: Sequence[int]) -> tf.Tensor:
    """The points, (1, *shape, 3), that the voxels of an augmented grid read."""
    offsets = grid(shape) - (np.array(shape, np.float32) - 1) / 2
    turned = tf.add_n([offsets[..., axis, None] * geometry["matrix"][:, axis] for axis in range(3)])
    return geometry["centre"] + turned + spline(geometry["knots"], shape)


def draw_intensity(rng: np.random.Generator, shape: Sequence[int], strength: float) -> dict[str, np.ndarray]:
    """A random contrast, bias field and noise for `shade`."""
    noise = rng.standard_normal([1, *shape, 1], dtype=np.float32) * np.float32(rng.uniform(0, 0.02 * strength))
    bias = rng.normal(0, 0.04 * strength) + rng.normal(0, 0.1 * strength, [1, 4, 4, 4, 1])
    return {
        "gamma": np.array(np.exp(rng.normal(0, 0.1 * strength)), np.float32),
        "bias": bias.astype(np.float32),
        "noise": noise,
    }


def shade(image: tf.Tensor, intensity: dict[str, tf.Tensor]) -> tf.Tensor:
    """Change the look of an image, (1, x, y, z, 1), scaled from 0 to about 1. Empty background stays empty."""
    shaded = tf.maximum(image, 0.0) ** intensity["gamma"] * tf.exp(spline(intensity["bias"], image.shape[1:4]))
    return tf.where(image > 0, shaded + intensity["noise"], 0.0)
