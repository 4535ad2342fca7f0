"""Several contrasts, through the commands."""

import json

import nibabel as nib
import numpy as np
import pytest

import styleseg
from network.style import IST, WIST
from styleseg.run.folder import Run
from tests import phantoms
from tests.support import SMALL, cli, dice, smooth_noise, table, voxels


@pytest.fixture
def task(tmp_path, monkeypatch):
    """In nnU-Net's layout. The MR shows the body alone, and the CT its organs. Patient 3 has no MR, and 4 no CT."""
    monkeypatch.chdir(tmp_path)
    for folder in ("imagesTr", "labelsTr"):
        (tmp_path / "task" / folder).mkdir(parents=True)
    for patient in range(5):
        ct, labels, affine = phantoms.ct(patient)
        mr = 300 * (ct > -500) + 100 * (ct > 500) + 20 * np.random.default_rng(patient).random(ct.shape, np.float32)
        for channel, image in enumerate((mr.astype(np.float32), ct)):
            if patient != 3 + channel:
                nib.save(nib.Nifti1Image(image, affine), f"task/imagesTr/{patient}_000{channel}.nii.gz")
        if not patient:
            nib.save(nib.Nifti1Image(labels, affine), "task/labelsTr/0.nii.gz")
    (tmp_path / "task/dataset.json").write_text(json.dumps({"channel_names": {"0": "MR", "1": "CT"}}))
    return tmp_path / "task"


def test_every_contrast_is_used_and_a_patient_may_lack_any(task, capsys):
    quick = SMALL | {
        "seg_steps": 60,
        "placing": "affine",
        "reg_network": "voxelmorph",
        "reg_rate": 1e-3,
        "symmetry": False,
    }
    run = Run.open(styleseg.train(task, atlas="0", **quick))
    assert "Contrasts: MR, CT are used" in capsys.readouterr().out
    assert run.space.preprocessing.window is None and run.space.preprocessing.further_windows[0][1] > 130
    assert cli("predict", task / "imagesTr", "--out", "out") == 0
    missing = {row["scan"]: row["missing_contrasts"] for row in table(task.parent / "out/qc.csv")}
    assert missing == {"0": "", "1": "", "2": "", "3": "MR", "4": "CT"}
    assert {row["scan"]: row["contrast"] for row in table(task.parent / "out/measurements.csv")}["3"] == "CT"
    model, (mr, ct), truth = styleseg.load(run.folder), sorted(task.glob("imagesTr/1_*")), phantoms.ct(1)[1]
    both = voxels(model.predict([mr, ct]))
    assert np.array_equal(both, voxels(task.parent / "out/1.nii.gz"))
    assert dice(both, truth) > dice(voxels(model.predict([mr, None])), truth) + 0.05
    with pytest.raises(styleseg.InputError, match="was trained on MR, CT"):
        model.predict(mr)


def test_a_run_of_the_first_channel_alone_can_still_be_had_and_is_resumed_as_it_was(task, monkeypatch, capsys):
    monkeypatch.setattr("styleseg.methods.running.fit", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    for flags in (["--contrasts", "first"], []):
        assert cli("train", "--dataset", task, "--atlas", "0", *flags) == 130
        assert Run(task.parent / "runs/task").space.channels == 1
    assert cli("train", "--dataset", task, "--atlas", "0", "--overwrite") == 130
    assert Run(task.parent / "runs/task").space.channels == 2
    assert "3: there is no MR" in capsys.readouterr().err


def test_style_is_transferred_contrast_by_contrast():
    content, style = (smooth_noise((1, 6, 8, 10, 2), seed) for seed in (0, 1))
    confidence, draws = np.abs(content[..., :1]) % 1, np.float32([[0.2, 0.9, 0.5]])
    for transfer in (lambda a, b: IST()(a, b, draws[:, 0]), lambda a, b: WIST()(a, b, confidence, draws)):
        apart = [transfer(content[..., [at]], style[..., [at]]) for at in range(2)]
        np.testing.assert_allclose(transfer(content, style), np.concatenate(apart, -1), atol=1e-5)
