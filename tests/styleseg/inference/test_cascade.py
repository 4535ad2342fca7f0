"""Stored runs with a cascade. A stand-in for the coarse network sees the atlas's own labels."""

import json
from dataclasses import replace

import numpy as np
import pytest

import styleseg
from data_util.geometry.resample import translation
from data_util.geometry.whole_view import whole_view
from data_util.volume import Volume
from network.unet import UNet
from styleseg.engine.learner import Learner
from styleseg.inference.cascade import Cascade
from styleseg.run.folder import Run
from styleseg.run.record import write_record
from styleseg.run.trained import LOCALISER
from styleseg.training import resume
from tests import phantoms
from tests.support import SMALL


@pytest.mark.parametrize(("error", "is_moved"), [(0, False), (5, True)])
def test_alignment_stands_unless_what_the_coarse_network_sees_lies_elsewhere(trained, error, is_moved):
    run = Run(trained)
    space, cascade = run.space, Cascade(run.trained, None)
    padding = [(0, 9), (4, 0), (0, 0)]
    scan = space.scale(Volume.from_stored(np.pad(space.atlas.data, padding), space.atlas.affine, "padded"))
    right = translation((0, 4, 0))
    aligned = space.place_at(scan, translation((error, 0, 0)) @ right)
    view = whole_view(scan, space, aligned.matrix)
    seen = np.eye(len(run.table))[view.classes(np.pad(run.array("reference_classes"), padding))]
    cascade.locate = lambda *_: cascade.atlas.location(view, seen)
    placed = cascade.place(scan, aligned)
    assert (placed.matrix is not aligned.matrix) == is_moved and placed.location_quality > 0.95
    np.testing.assert_allclose(placed.matrix, right @ space.matrix, atol=0.1)


def test_an_unfinished_run_goes_on_after_its_cascade_and_keeps_that_network(tmp_path, monkeypatch, without_quality):
    steps = []

    def step(self, *_):
        steps.append(self.model.head.bias.assign_add(np.ones(3)).numpy()[0])
        if len(steps) == 4:
            raise KeyboardInterrupt
        return 0.0

    monkeypatch.setattr(Learner, "step", step)
    settings = SMALL | {"method": "rand-aug", "placing": "body", "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        styleseg.train(
            phantoms.write(tmp_path / "ct", map(phantoms.ct, range(3))), atlas="0", out=tmp_path / "run", **settings
        )
    # As an earlier release left it: 13 stages come first, and so do that network's variables.
    run, coarse = Run(tmp_path / "run"), UNet(3, (8, 8), (1, 1), 4, block=2)
    run.save_model(coarse, "stages/localiser-6")
    *older, newest = sorted(run.checkpoints.glob("state-*"))
    with np.load(newest) as saved:
        position = json.loads(str(saved["position"])) | {"stage": 13}
        arrays = [*coarse.get_weights(), *(saved[f"arr_{at}"] for at in range(len(saved) - 1))]
    for path in (*older, newest):
        path.unlink()
    np.savez(run.checkpoints / "state-013-000000003.npz", *arrays, position=json.dumps(position))
    write_record(run.folder / "run.json", replace(run.record, settings=run.settings.changed(placing="cascade")))
    resume(run.folder, [])
    assert steps[4:] == [4, 5, 6, 7, 8]
    np.testing.assert_array_equal(Run(run.folder).load_model(LOCALISER).get_weights()[0], coarse.get_weights()[0])
