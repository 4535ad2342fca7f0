import numpy as np
import pytest

from styleseg.methods.lesions.border import border_offset


@pytest.mark.parametrize("excess", [-2, 0, 1.5])
def test_the_offset_undoes_a_border_that_is_too_wide_or_too_narrow(excess):
    depth = 10.2 - np.linalg.norm(np.indices((40, 40, 40)).T - 20, axis=-1)
    logits = depth + excess
    patient = logits > 0, np.tanh(np.abs(logits) / 2), depth > 0
    assert border_offset([patient], lambda mask, margin: mask) == -excess
