import numpy as np
import pytest

from styleseg.methods.parts.shapes import Shapes, draw_ratios
from styleseg.run.settings import PatchSampling


def test_a_small_structure_may_grow_fourfold_and_a_large_one_by_all_that_is_labelled():
    rng = np.random.default_rng(0)
    ratios = np.array([draw_ratios(rng, np.array([9000, 800, 190, 10, 0]), 0.2) for _ in range(2000)])
    np.testing.assert_allclose(ratios.max(axis=0), [1, 2.25, 4, 4, 4], rtol=0.02)
    np.testing.assert_allclose(ratios.min(axis=0), [1, 0.2, 0.2, 0.2, 0.2], rtol=0.02)


def test_its_share_of_the_examples_takes_a_shape_and_a_resumed_run_makes_the_same():
    classes = np.pad(np.ones((6, 7, 5), np.int16), 4)
    classes[0] = -1
    first, again = (Shapes([classes], np.ones(3), None, PatchSampling(swelling=0.3)) for _ in range(2))
    picked = [first.pick(np.random.default_rng(seed)) for seed in range(1000)]
    assert picked.count(None) == pytest.approx(700, abs=40)
    fields = [first.field(0, shape).numpy() for shape in range(4)]
    assert np.abs(fields).max() > 0.5 and all(np.array_equal(fields[n], again.field(0, n)) for n in (3, 2, 1, 0))


def test_a_run_without_swelling_draws_the_examples_that_it_always_did():
    rng = np.random.default_rng(0)
    assert (
        Shapes([], np.ones(3), None, PatchSampling()).pick(rng) is None
        and rng.random() == np.random.default_rng(0).random()
    )
