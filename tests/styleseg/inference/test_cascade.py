import numpy as np
import pytest

import styleseg
from data_util.geometry.resample import translation
from data_util.volume import Volume
from styleseg.inference.cascade import Cascade
from styleseg.run.folder import Run
from styleseg.run.trained import LOCALISER
from tests import phantoms
from tests.support import SMALL, dice


@pytest.mark.parametrize(("error", "is_moved"), [(0, False), (5, True)])
def test_alignment_stands_unless_what_the_coarse_network_sees_lies_elsewhere(trained, error, is_moved):
    run = Run(trained)
    space, cascade = run.space, Cascade(run.trained, None)
    padding = [(0, 9), (4, 0), (0, 0)]
    scan = space.scale(Volume.from_stored(np.pad(space.atlas.data, padding), space.atlas.affine, "padded"))
    right = translation((0, 4, 0))
    aligned = space.place_at(scan, translation((error, 0, 0)) @ right)
    view = cascade.view(scan, aligned)
    seen = np.eye(len(run.table))[view.classes(np.pad(run.array("reference_classes"), padding))]
    placed = cascade.placed(scan, aligned, cascade.atlas.location(view, seen))
    assert (placed.matrix is not aligned.matrix) == is_moved and placed.location_quality > 0.95
    np.testing.assert_allclose(placed.matrix, right @ space.matrix, atol=0.1)


def test_the_coarse_network_learns_to_find_the_organs_in_a_new_scan(tmp_path, without_quality):
    data = phantoms.write(tmp_path / "ct", map(phantoms.ct, range(4)))
    settings = SMALL | {"method": "rand-aug", "placing": "cascade", "localiser_steps": 50, "seg_steps": 1}
    run = Run(styleseg.train(data, atlas="0", out=tmp_path / "run", **settings))
    image, labels, affine = phantoms.ct(8)
    scan, true = (Volume.from_stored(one, affine, "new") for one in (image, labels))
    scaled = run.space.scale(scan)
    found = Cascade(run.trained, run.load_model(LOCALISER)).search(scaled, run.space.place(scaled))
    assert dice(found.classes, found.coarse.classes(run.table.to_classes(true.data))) > 0.6
