import json

from styleseg.run.folder import Run
from styleseg.study.training_text import about_training


def test_the_methods_say_if_only_a_sample_of_the_scans_taught_the_unet(run):
    assert "a random" not in about_training(Run(run))
    saved = json.loads((run / "run.json").read_text())
    saved["settings"]["pool"] = 2
    (run / "run.json").write_text(json.dumps(saved))
    assert "3 unlabelled scans (a random 2 of which gave the U-Net's training examples)." in about_training(Run(run))
