"""The one convolution layer, in the form that is fast on the machine at hand."""

import math
import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from network.gpu import has_gpu

import keras
import tensorflow as tf

IS_LOADING = ContextVar("is_loading", default=False)  # Drawing weights that a file replaces takes half of its loading.


def convolve(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Size-keeping convolution of (batch, x, y, z, in) with an odd kernel (kx, ky, kz, in, out)."""
    if has_gpu():
        return tf.nn.conv3d(x, kernel, [1] * 5, "SAME")
    if os.environ.get("TF_ENABLE_ONEDNN_OPTS") != "1":
        return convolve_by_slices(_padded(x, kernel), kernel)
    if x.dtype == tf.float32 and x.shape[0] == 1:
        return _with_quick_gradients(x, kernel)
    return _by_onednn(x, kernel)


def _padded(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    return tf.pad(x, [[0, 0], *([side // 2] * 2 for side in kernel.shape[:3]), [0, 0]])


def _by_onednn(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    # With "SAME", oneDNN's kernel gradient falls back to reference code on AVX2, 40 times slower.
    return tf.nn.conv3d(_padded(x, kernel), kernel, [1] * 5, "VALID")


@tf.custom_gradient
def _with_quick_gradients(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], Any]]:
    def gradients(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        reversed_kernel = tf.transpose(tf.reverse(kernel, [0, 1, 2]), [0, 1, 2, 4, 3])
        return _by_onednn(upstream, reversed_kernel), _kernel_gradient(x[0], upstream[0], kernel.shape)

    return _by_onednn(x, kernel), gradients


def _kernel_gradient(x: tf.Tensor, upstream: tf.Tensor, shape: Sequence[int]) -> tf.Tensor:
    """For one volume, (x, y, z, channels), as a matrix product for each shift along x.

    The shifts along z are stacked on one factor and those along y on the other, which makes both wide enough.
    """
    (kx, ky, kz, inputs, outputs), (nx, ny, nz, _) = shape, x.shape
    # A spare voxel keeps each slice from starting at 0. Once TensorFlow 2.22 has fused a convolution with its
    # padding, it underrates the sizes that follow, and may take such a slice for the whole.
    x = tf.pad(x, [[kx // 2] * 2, [0, 0], [1 + kz // 2, kz // 2], [0, 0]])
    upstream = tf.pad(upstream, [[0, 0], [1 + ky // 2, ky // 2], [0, 0], [0, 0]])
    left = tf.reshape(tf.concat([x[:, :, k : k + nz] for k in range(1, kz + 1)], -1), [-1, kz * inputs])
    right = tf.reshape(tf.concat([upstream[:, j : j + ny] for j in range(ky, 0, -1)], -1), [-1, ky * outputs])
    products = [tf.matmul(left[i * ny * nz : (i + nx) * ny * nz], right, transpose_a=True) for i in range(kx)]
    return tf.transpose(tf.reshape(products, [kx, kz, inputs, ky, outputs]), [0, 3, 1, 2, 4])


def convolve_by_slices(padded: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """An unpadded 3D convolution as a 2D one on stacked slices: the faster form without oneDNN."""
    kx, ky, kz, _, out = kernel.shape
    depth = padded.shape[1] - kx + 1
    stacked = tf.concat([padded[:, shift : shift + depth] for shift in range(kx)], axis=-1)
    flat_kernel = tf.reshape(tf.transpose(kernel, [1, 2, 0, 3, 4]), [ky, kz, -1, out])
    result = tf.nn.conv2d(tf.reshape(stacked, [-1, *stacked.shape[2:]]), flat_kernel, 1, "VALID")
    return tf.reshape(result, [-1, depth, *result.shape[1:]])


def fold(x: tf.Tensor, by: tuple[int, ...]) -> tf.Tensor:
    """Move blocks of `by` voxels into the channels: (b, x, y, z, c) to (b, x/i, y/j, z/k, i·j·k·c)."""
    (_, nx, ny, nz, channels), (i, j, k) = x.shape, by
    blocks = tf.reshape(x, [-1, i, ny // j, j, nz // k, k * channels])
    blocks = tf.transpose(blocks, [0, 2, 4, 1, 3, 5])
    return tf.reshape(blocks, [-1, nx // i, ny // j, nz // k, i * j * k * channels])


def unfold(x: tf.Tensor, by: tuple[int, ...]) -> tf.Tensor:
    """The inverse of `fold`."""
    (_, nx, ny, nz, folded), (i, j, k) = x.shape, by
    blocks = tf.reshape(x, [-1, ny, nz, i, j, folded // (i * j)])
    blocks = tf.transpose(blocks, [0, 3, 1, 4, 2, 5])
    return tf.reshape(blocks, [-1, nx * i, ny * j, nz * k, folded // (i * j * k)])


def _strides(kernel: tf.Tensor) -> list[int]:
    return [1, *(min(side, 2) for side in kernel.shape[:3]), 1]


def _strided(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """A convolution of stride 2 with "SAME" padding, which is explicit as in `_by_onednn`."""
    padded = tf.pad(x, [[0, 0], *([0, side // 2] for side in kernel.shape[:3]), [0, 0]])
    return tf.nn.conv3d(padded, kernel, _strides(kernel), "VALID")


def _transposed(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """The transpose of `_strided`."""
    nx, ny, nz = (size * stride for size, stride in zip(x.shape[1:4], _strides(kernel)[1:4], strict=True))
    padded = [size + side // 2 for size, side in zip((nx, ny, nz), kernel.shape[:3], strict=True)]
    whole = tf.nn.conv3d_transpose(x, kernel, [x.shape[0], *padded, kernel.shape[3]], _strides(kernel), "VALID")
    return whole[:, :nx, :ny, :nz]


@keras.saving.register_keras_serializable("styleseg")
class Conv(keras.layers.Layer):
    """A convolution with a bias, from `inputs` channels to `outputs`.

    `kind` is "same" (3³), "point" (1³), "down" (2³, stride 2) or "up" (its transpose). The last two
    are 3³ if they are `wide`, as published, which is slower on a CPU. A `planar`
    layer treats each y slice alone, and a `flat` one each x slice. `gain` scales the initial weights.
    The kernel is stored as a matrix, which is what Muon needs; a `plain` one is named so that Muon
    leaves it to Adam.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kind: str = "same",
        gain: float = 1.0,
        plain: bool = False,
        planar: bool = False,
        flat: bool = False,
        wide: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.inputs, self.outputs, self.kind = inputs, outputs, kind
        self.wide = wide and kind in ("down", "up")
        side = 3 if self.wide else {"same": 3, "point": 1, "down": 2, "up": 2}[kind]
        self.window = (1 if flat else side, 1 if planar else side, side)
        taps = math.prod(self.window)
        shape = (inputs, outputs * taps) if kind == "up" else (inputs * taps, outputs)
        self.kernel = self.add_weight(
            shape=shape,
            initializer="zeros"
            if IS_LOADING.get()
            else keras.initializers.RandomNormal(stddev=gain * math.sqrt(2 / shape[0])),
            name="plain_kernel" if plain else "kernel",
        )
        self.bias = self.add_weight(shape=(outputs,), initializer="zeros", name="bias")
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        kernel = tf.cast(self.kernel, x.dtype)
        if self.kind == "same":
            x = convolve(x, tf.reshape(kernel, [*self.window, self.inputs, self.outputs]))
        elif self.wide and self.kind == "down":
            x = _strided(x, tf.reshape(kernel, [*self.window, self.inputs, self.outputs]))
        elif self.wide:
            x = _transposed(x, tf.reshape(tf.transpose(kernel), [*self.window, self.outputs, self.inputs]))
        else:
            x = fold(x, self.window) if self.kind == "down" else x
            product = tf.reshape(x, [-1, x.shape[-1]]) @ kernel
            x = tf.reshape(product, [-1, *x.shape[1:-1], kernel.shape[1]])
            x = unfold(x, self.window) if self.kind == "up" else x
        return tf.nn.bias_add(x, tf.cast(self.bias, x.dtype))
