import numpy as np

from styleseg.methods.parts.volume_correction import volume_offsets


def counter(logits):
    return lambda offsets: np.bincount((logits + offsets).argmax(axis=1), minlength=logits.shape[1])


def test_a_planted_bias_is_undone():
    logits = np.random.default_rng(0).normal(0, 4, (50_000, 4)) + [4, 0, -1, -2]
    true, planted = counter(logits)(0), np.array([0, 0, 1.5, -0.5])
    offsets = volume_offsets(counter(logits + planted), true)
    np.testing.assert_allclose(offsets - offsets[0], -planted, atol=0.15)


def test_true_volumes_are_left_alone():
    volumes = counter(np.random.default_rng(0).normal(size=(1000, 3)))
    assert not volume_offsets(volumes, volumes(0)).any()
