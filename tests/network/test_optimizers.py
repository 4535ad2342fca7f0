import numpy as np
import pytest

from network.optimizers import Muon

import keras
import tensorflow as tf


@pytest.mark.parametrize("shape, rank", [((216, 16), 16), ((216, 16), 2), ((12, 40), 12), ((9, 9), 9), ((8, 4), 0)])
def test_muons_update_equals_kerass(shape, rank):
    rng = np.random.default_rng(0)
    gradient = tf.constant(rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])), tf.float32)
    ours, theirs = (kind().zeropower_via_newtonschulz5(gradient, 4) for kind in (Muon, keras.optimizers.Muon))
    np.testing.assert_allclose(ours, theirs, atol=2e-4)
