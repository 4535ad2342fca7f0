import numpy as np
import pytest

import styleseg
from tests.format_1.recipe import scan
from tests.format_4 import recipe
from tests.support import voxels

# Each id's voxel count and centroid, as the release that defined format 4 predicted them.
PINNED = {2: (3766, 15.48, 20.54, 13.1), 17: (27, 21.26, 24.52, 16.26), 53: (27, 9.74, 24.52, 16.26)}


def test_a_run_in_format_4_predicts_what_it_always_did(tmp_path):
    result = voxels(styleseg.load(recipe.write_run(tmp_path / "run")).predict(scan()))
    for id_, (count, *centroid) in PINNED.items():
        assert (result == id_).sum() == pytest.approx(count, rel=0.02, abs=3)
        np.testing.assert_allclose(np.argwhere(result == id_).mean(axis=0), centroid, atol=0.3)
