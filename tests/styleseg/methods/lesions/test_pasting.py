import numpy as np
import pytest

from network.warp import grid
from styleseg.methods.lesions.pasting import pushed_aside, with_oedema

import tensorflow as tf

SHAPE = (72, 6, 4)
POINTS = grid(SHAPE)
LESION = tf.cast(POINTS[..., :1] >= 36, tf.float32)  # All that lies to the right.


def test_tissue_at_the_rim_has_come_from_where_the_lesion_is_now():
    moved = (pushed_aside(POINTS, LESION, tf.constant(5.0)) - POINTS).numpy()[0, :, 3, 2]
    assert moved[35] == pytest.approx([5, 0, 0], abs=0.1) and moved[2] == pytest.approx([0, 0, 0], abs=0.1)
    assert (np.diff(moved[:, 0]) > -1).all()  # Nothing folds.


def test_oedema_darkens_the_rim_and_spares_what_is_far():
    t1 = with_oedema(tf.ones_like(LESION), LESION, tf.constant(0.3)).numpy()[0, :, 3, 2, 0]
    assert t1[35] == pytest.approx(0.7, abs=0.04) and t1[10] == 1
