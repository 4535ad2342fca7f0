from dataclasses import replace

import numpy as np

from styleseg.methods import hooks_of
from styleseg.run.folder import Run


def released(trained, **retired):
    run = Run(trained)
    run.record = replace(run.record, retired=retired)
    return hooks_of(run.settings.method).predictor(replace(run.trained, typical=None))


def test_a_staggered_mirror_image_gives_another_answer_in_the_same_place(trained, model):
    image, segmentation = np.float32(model._run.array("images")[0]), released(trained, stagger=True).segmentation
    plain, staggered = model._predictor.segmentation(image)[0], segmentation(image)[0]
    differing = {
        step: np.sum(np.roll(staggered, np.subtract(step, 1), (0, 1, 2)) != plain) for step in np.ndindex(3, 3, 3)
    }
    in_place = differing.pop((1, 1, 1))
    assert 0 < in_place < min(differing.values())


def test_refinement_on_three_grids_takes_the_steps_of_its_time(trained):
    for retired, steps in (({}, [22, 7, 6]), ({"brisk_refinement": False}, [30, 20, 6])):
        registration = released(trained, **retired).registration
        registration.settings = replace(registration.settings, refine_voxels=10_000)
        assert [count for _, count in registration.schedule(thorough=True)] == steps
