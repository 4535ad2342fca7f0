import numpy as np
import pytest

from data_util.geometry.resample import translation
from data_util.volume import Volume
from styleseg.inference.cascade import Cascade
from styleseg.run.folder import Run


@pytest.mark.parametrize(("error", "is_moved"), [(0, False), (5, True)])
def test_alignment_stands_unless_what_the_coarse_network_sees_lies_elsewhere(trained, error, is_moved):
    run = Run(trained)
    space, cascade = run.space, Cascade(run, None)
    padding = [(0, 9), (4, 0), (0, 0)]
    scan = space.scale(Volume.from_stored(np.pad(space.atlas.data, padding), space.atlas.affine, "padded"))
    right = translation((0, 4, 0))
    aligned = space.place_at(scan, translation((error, 0, 0)) @ right)
    view = cascade.view(scan, aligned)
    seen = np.eye(len(run.table))[view.classes(np.pad(run.array("reference_classes"), padding))]
    placed = cascade.placed(scan, aligned, cascade.atlas.location(view, seen))
    assert (placed.matrix is not aligned.matrix) == is_moved and placed.found > 0.95
    np.testing.assert_allclose(placed.matrix, right @ space.matrix, atol=0.1)
