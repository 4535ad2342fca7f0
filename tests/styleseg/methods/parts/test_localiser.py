import numpy as np
import pytest

from data_util.geometry.space import Placed
from styleseg.methods.parts.localiser import localiser_gain
from styleseg.run.plan import LEAST_LOCALISER_GAIN


def placed(correlation, found=None):
    return Placed(np.zeros((1, 1, 1)), np.eye(4), correlation, (1, 1, 1), found)


@pytest.mark.parametrize(
    "correlation, quality, stands",
    [
        pytest.param(0.39, 0.61, True, id="sure, and a little behind"),
        pytest.param(0.33, 0.54, True, id="half sure and behind, as from an unusual heart"),
        pytest.param(0.38, 0.39, False, id="unsure, and a little behind"),
        pytest.param(0.42, 0.39, False, id="unsure, and nearly level"),
        pytest.param(0.05, 0.75, False, id="sure of another organ"),
    ],
)
def test_a_localisers_trial_weighs_its_quality_beside_the_correlation(correlation, quality, stands):
    assert (localiser_gain(placed(correlation, quality), placed(0.5)) >= LEAST_LOCALISER_GAIN) == stands
