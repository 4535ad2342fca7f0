import json
import shutil

import numpy as np
import pytest

import styleseg
from styleseg.engine.learner import Learner
from styleseg.planning.setting_checks import checked
from styleseg.run.folder import Run
from styleseg.run.settings import RULES
from tests.format_1 import recipe as format_1
from tests.format_2 import recipe as format_2
from tests.support import SMALL

# The settings of the last release in format 2 that its frozen run lacks.
LATER = {
    "judge_lead": 0.02, "brisk_refinement": True, "prior_dropout": 0.0, "varied_style": True, "lessons": 1,
    "labelled_share": 0.0, "labels_first": False, "generosity": 0.0, "kept_share": 0.0, "stagger": True,
    "own_detail": True, "border_smoothing": 0.0, "mass_effect": 12.0, "oedema": 0.35, "paste_steps": 800,
    "calibrate_border": True,
}  # fmt: skip
RELEASED = json.loads((format_2.HERE / "run.json").read_text())["settings"] | LATER


@pytest.mark.parametrize(
    "old, now",
    [
        ({"lessons": 2, "cgd_from": 2}, {"self_training_rounds": (0, 2)}),
        ({"lessons": 4, "cgd_from": 3}, {"self_training_rounds": (0, 0, 4)}),
        ({"lessons": 4, "cgd_from": 1}, {"self_training_rounds": (4,)}),
        ({"settled": 0, "iterations": 2}, {"final_registration": True}),
        ({"settled": 0.9, "iterations": 2}, {"final_registration": False}),
        ({"find": True}, {"placing": "localiser"}),
        ({"find": False, "in_a_body": True}, {"placing": "body"}),
        ({"find": False, "in_a_body": False}, {"placing": "affine"}),
        ({"calibrate": False, "calibrated_share": 1}, {"calibration": 0}),
        ({"calibrate": True, "calibrated_share": 0.5, "generosity": 2}, {"calibration": 0.5, "background_bias": 2}),
        ({"shade": 3, "recolour": 2}, {"intensity_augmentation": 3, "contrast_augmentation": 2}),
    ],
)
def test_an_older_runs_settings_are_read_under_their_present_names(tmp_path, old, now):
    saved = json.loads((format_2.HERE / "run.json").read_text()) | {
        "settings": RELEASED | old,
        "given": [*old, "stagger"],
    }
    (tmp_path / "run.json").write_text(json.dumps(saved))
    record = Run(tmp_path).record
    assert record.settings.by_name().items() >= now.items() and set(now) <= set(record.given) <= set(RULES)


def test_an_old_name_is_no_longer_a_setting():
    with pytest.raises(styleseg.InputError, match="lessons is not a setting"):
        checked({"lessons": 2})


def test_an_older_run_gets_the_value_of_its_time_for_each_newer_setting(tmp_path):
    record = Run(format_1.write_run(tmp_path / "run")).record
    expected = {"self_training_rounds": (1,), "own_detail": False, "placing": "affine", "localiser_margin": 0}
    assert record.settings.by_name().items() >= expected.items() and record.retired == {"brisk_refinement": False}


def in_format_2(folder, **old_settings):
    """Rewrite an unfinished run's folder as that format had it."""
    saved = json.loads((folder / "run.json").read_text())
    shared = {name: value for name, value in saved["settings"].items() if name in RELEASED}
    saved |= {"format": 2, "settings": RELEASED | shared | old_settings, "fingerprints": saved["hashes"], "given": []}
    saved["space"]["handling"] = saved["space"].pop("preprocessing")
    saved["space"]["handling"]["overview"] = saved["space"]["handling"].pop("coarse_spacing")
    space, table = saved["space"], saved["labels"]
    space["atlas"] = {"affine": space.pop("atlas_affine"), "masked": space.pop("atlas_masked")}
    table |= {"drawn": [], "shades": [], "merge": {"ids": [], "otherwise": None}}
    saved["split"]["patients"] = saved["split"].pop("extra")
    saved["split"] = {part: [one | {"flair": None} for one in cases] for part, cases in saved["split"].items()}
    older = {
        name: value
        for name, value in saved.items()
        if name not in ("hashes", "plan", "fingerprint", "retired", "corrections", "begun_in")
    }
    (folder / "run.json").write_text(json.dumps(older))
    for stage in (folder / "checkpoints/scans").iterdir():
        shutil.move(stage, folder / "checkpoints")


def test_an_unfinished_older_run_goes_on_with_its_models_and_says_so(
    cohort, tmp_path, monkeypatch, capsys, without_quality
):
    steps, models = [], {}

    def step(self, batches, rate):
        steps.append(self.name)
        models[self.name] = self.model
        self.model.head.bias.assign_add(np.ones(self.model.head.bias.shape))
        if len(steps) == 5:
            raise KeyboardInterrupt
        assert len(steps) < 6 or any(tmp_path.glob("checkpoints/warping-1/0-field*.npy"))
        return 0.0

    def train():
        settings = SMALL | {"reg_network": "voxelmorph", "reg_steps": 2, "checkpoint_seconds": 0, "style": "none"}
        return Run(styleseg.train(cohort, atlas="demo_00", out=tmp_path, **settings))

    monkeypatch.setattr(Learner, "step", step)
    with pytest.raises(KeyboardInterrupt):
        train()
    in_format_2(tmp_path, find=False)
    run = train()
    assert "was begun by an earlier release" in capsys.readouterr().out
    assert steps[5:] == ["segmenter"] * 2 + ["registrar"] * 2
    assert [models[name].head.bias.numpy()[0] for name in ("registrar", "segmenter")] == [4, 4]
    assert run.finished and run.record.format == 2 and run.record.retired == {"stagger": True}
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 4
