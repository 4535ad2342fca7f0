"""Our convolutions' GFLOP/s, beside a large matrix product's on the same machine."""

import timeit
from collections.abc import Callable

from benchmarks.measure import machine
from network.conv import Conv

import tensorflow as tf


def gigaflops(work: Callable[[], object], operations: float) -> float:
    traced = tf.function(work, autograph=False)
    return operations / min(timeit.repeat(traced, number=1, repeat=6)) / 1e9


def convolution(side: int, width: int, backward: bool) -> float:
    layer, x = Conv(width, width), tf.Variable(tf.random.normal([1, side, side, side, width]))

    def work() -> object:
        with tf.GradientTape() as tape:
            y = layer(x)
        return (y, tape.gradient(y, [x, layer.kernel])) if backward else y

    return gigaflops(work, (3 if backward else 1) * 2 * 27 * width**2 * side**3)


def main() -> None:
    matrix = tf.Variable(tf.random.normal([3000, 3000]))
    limit = gigaflops(lambda: matrix @ matrix, 2 * 3000**3)
    print(f"{machine()}, float32\nmatrix product: {limit:.0f} GFLOP/s")
    for name, rate in (
        ("training, 24³ x 32", convolution(24, 32, True)),
        ("prediction, 80³ x 32", convolution(80, 32, False)),
    ):
        print(f"{name}: {rate:.0f} GFLOP/s, {rate / limit:.0%}")


if __name__ == "__main__":
    main()
