import numpy as np

from network.filters import resize_field
from styleseg.inference.register import Registration
from styleseg.inference.tensors import Atlases, volume
from styleseg.run.folder import Run
from tests.support import with_settings

import tensorflow as tf


def test_a_run_that_searches_finds_a_shift_beyond_its_gradients_reach_unless_it_refines_nothing(trained):
    def shift_found(**settings):
        run = with_settings(Run(trained), **settings)
        atlases = Atlases(run.trained, 1)
        moved = volume(np.roll(np.float32(run.array("images")[0]), -3, axis=1))
        field = Registration(atlases, None).refine(tf.zeros((1, 8, 8, 8, 3)), atlases.images[0], moved)
        return np.median(resize_field(field, run.space.shape)[0].numpy()[run.array("classes")[0] > 0], axis=0)

    # One step of refinement is too few for any level but the coarsest.
    np.testing.assert_allclose(shift_found(discrete_search=True, refine_steps=1), [0, 3, 0], atol=0.3)
    assert shift_found(discrete_search=False, refine_steps=1)[1] < 1
    np.testing.assert_array_equal(shift_found(discrete_search=True, refine_steps=0), 0)
