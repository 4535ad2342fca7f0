import numpy as np
import pytest

import styleseg
from tests.format_2 import recipe
from tests.support import cli, voxels

# Each id's voxel count and centroid, as the release that defined format 2 predicted them.
PINNED = {
    "segmentation": {2: (1050, 15.33, 20.07, 4.15)},
    "registration": {2: (1208, 15.56, 20.56, 4.19), 17: (15, 15.27, 31.33, 5.0), 53: (8, 14.12, 13.25, 4.38)},
}


def test_a_run_in_format_2_predicts_what_it_always_did(tmp_path):
    model = styleseg.load(recipe.write_run(tmp_path / "run"))
    for using, structures in PINNED.items():
        result = voxels(model.predict(recipe.scan(), using=using))
        for id_, (count, *centroid) in structures.items():
            assert (result == id_).sum() == pytest.approx(count, rel=0.02, abs=3)
            np.testing.assert_allclose(np.argwhere(result == id_).mean(axis=0), centroid, atol=0.5)


def test_packed_it_is_still_an_older_run_and_so_places_its_scans_as_one(tmp_path):
    assert cli("pack", "--run", recipe.write_run(tmp_path / "run"), "--out", tmp_path / "model.styleseg") == 0
    assert styleseg.load(tmp_path / "model.styleseg")._run.record.format == 2
