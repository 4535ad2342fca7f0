from dataclasses import replace

import numpy as np
import pytest

from data_util.formats.reading import read_scan
from data_util.geometry.align import Aligner, Alignment
from data_util.geometry.resample import translation
from styleseg.inference.placing import Placing
from styleseg.run.folder import Run


@pytest.mark.parametrize(("version", "is_rotated"), [(3, False), (2, True)])
def test_a_wrong_rotation_gives_way_to_the_header_but_in_an_older_run(
    trained, cohort, monkeypatch, version, is_rotated
):
    run = Run(trained)
    run.record = replace(run.record, format=version)
    scan = run.space.scale(read_scan(cohort / "imagesTs/demo_04.nii.gz"))
    right, last = run.space.place(scan), np.subtract(scan.data.shape, 1)
    upright = run.space.align(scan).matrix
    on_its_head = translation(last * [1, 0, 1]) @ np.diag([-1, 1, -1, 1]) @ upright
    monkeypatch.setattr(Aligner, "proposals", lambda *_: [Alignment(upright, 0.96), Alignment(on_its_head, 0.99, True)])
    placed = Placing(run.trained)(scan)
    assert placed.is_rotated == is_rotated and np.allclose(placed.matrix, right.matrix) != is_rotated
