import os
import shutil
import signal
import time

import nibabel as nib
import numpy as np
import pytest

import styleseg
from styleseg.engine import loop
from styleseg.engine.learner import Learner
from styleseg.run.folder import Run, exclusive
from tests.support import SMALL, cli, finish, smooth_noise, start, table, voxels, worker_environments, write_config

import tensorflow as tf

QUICK = SMALL | {"method": "rand-aug", "seg_steps": 15, "dropout": 0.1}


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--dataset", "oasiss"], "Did you mean oasis?"),
        (["--iteration", 3], "Did you mean --iterations?"),
        (["--iterations", 0], "from 1 up"),
        (["--method", "brainstrom"], "Did you mean brainstorm?"),
        (["--atlas", "nowhere.nii.gz"], "nowhere.nii.gz is neither a file"),
        (["--atlas", "demo_00", "--atlas-labels", "labelsTr/demo_01.nii.gz"], "demo_01.nii.gz does not fit"),
        (["--atlas", "labelsTr/demo_00.nii.gz", "--atlas-labels", "imagesTr/demo_00.nii.gz"], "swapped?"),
        (["--dataset", "imagesTr"], "--atlas-labels"),
        (["--atlas", "demo_04"], "is also the training scan"),
        (["--config", "nowhere.toml"], "cannot read nowhere.toml"),
        (["--method", "anatomy-lesion"], "--lesions"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(arguments, message, cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(cohort)
    assert cli("train", "--dataset", cohort, "--out", tmp_path / "run", *arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line and not (tmp_path / "run").exists()


def test_check_lists_every_problem_together(cohort, tmp_path, capsys):
    data = shutil.copytree(cohort, tmp_path / "data")
    (data / "imagesTr/page.nii.gz").write_text("<html>")
    nib.save(nib.Nifti1Image(np.zeros((9, 9, 9)), np.eye(4)), data / "imagesTr/empty.nii")
    nib.save(
        nib.load(data / "imagesTr/demo_01.nii.gz").as_reoriented([[1, -1], [0, 1], [2, 1]]), data / "imagesTs/again.nii"
    )
    assert cli("train", "--dataset", data, "--atlas", "demo_00", "--check") == 1
    errors = capsys.readouterr().err
    assert len(errors.splitlines()) == 3 and all(name in errors for name in ("page.nii.gz", "empty.nii", "again.nii"))


def test_an_atlas_alone_is_refused(cohort, tmp_path):
    atlas = shutil.copy(cohort / "imagesTr/demo_00.nii.gz", tmp_path)
    with pytest.raises(styleseg.InputError, match="no unlabelled scans"):
        styleseg.train(tmp_path, atlas=atlas, atlas_labels=cohort / "labelsTr/demo_00.nii.gz")


def test_the_odd_scan_is_the_worst_atlas(cohort, tmp_path, capsys):
    scans = shutil.copytree(cohort / "imagesTr", tmp_path / "scans")
    image = nib.load(cohort / "imagesTs/demo_04.nii.gz")
    nib.save(nib.Nifti1Image(voxels(image)[..., ::-1], image.affine), scans / "a_odd.nii")
    assert cli("train", "--dataset", scans, "--suggest-atlas") == 0
    output = capsys.readouterr().out
    assert ["5", "a_odd"] in [line.split()[:2] for line in output.splitlines()] and "align poorly" not in output


def test_a_ranking_of_scans_that_do_not_align_says_so(tmp_path, capsys):
    for seed in range(3):
        nib.save(
            nib.Nifti1Image(10 + smooth_noise((32, 32, 32), seed), np.diag([4, 4, 4, 1])), tmp_path / f"{seed}.nii"
        )
    assert cli("train", "--dataset", tmp_path, "--suggest-atlas") == 0
    assert "align poorly" in capsys.readouterr().out


@pytest.fixture(scope="module")
def unbroken(cohort, tmp_path_factory):
    return Run(styleseg.train(cohort, atlas="demo_00", out=tmp_path_factory.mktemp("unbroken"), **QUICK))


def test_a_finished_run_is_kept_and_changes_are_noticed(unbroken, cohort, tmp_path):
    folder, data = shutil.copytree(unbroken.folder, tmp_path / "run"), shutil.copytree(cohort, tmp_path / "data")
    written = (folder / "segmenter.keras").stat().st_mtime_ns
    styleseg.train(data, atlas="demo_00", out=folder, **QUICK)
    with pytest.raises(styleseg.InputError, match="seed was 0 and is now 1.*--overwrite"):
        styleseg.train(data, atlas="demo_00", out=folder, seed=1, **QUICK)
    with exclusive(folder), pytest.raises(styleseg.InputError, match="another training is using"):
        styleseg.train(data, atlas="demo_00", out=folder, overwrite=True, **QUICK)
    with pytest.raises(styleseg.InputError, match="holds other files"):
        styleseg.train(data, atlas="demo_00", out=data, overwrite=True, **QUICK)
    (data / "imagesTs/demo_04.nii.gz").replace(data / "imagesTr/demo_01.nii.gz")
    with pytest.raises(styleseg.InputError, match="the data has changed"):
        styleseg.train(data, atlas="demo_00", out=folder, **QUICK)
    assert (folder / "segmenter.keras").stat().st_mtime_ns == written


def test_sigterm_saves_nan_keeps_the_state_and_resuming_ends_as_an_unbroken_run(
    unbroken, cohort, tmp_path, monkeypatch, caplog, without_quality
):
    step, steps = Learner.step, []

    def troubled(self, batches, rate):
        steps.append(rate)
        if len(steps) == 10:
            os.kill(os.getpid(), signal.SIGTERM)
        return float("nan") if len(steps) == 12 else step(self, batches, rate)

    def train(**more):
        return styleseg.train(cohort, atlas="demo_00", out=tmp_path, **QUICK, **more)

    monkeypatch.setattr(Learner, "step", troubled)
    with pytest.raises(KeyboardInterrupt):
        train()
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["state-000-000000010.npz"]
    with pytest.raises(styleseg.InputError, match="not finished"):
        styleseg.load(tmp_path)
    with pytest.raises(styleseg.InputError, match="NaN after step 11"):
        train(checkpoint_seconds=0)
    newest = tmp_path / "checkpoints/state-000-000000011.npz"
    newest.write_bytes(newest.read_bytes()[:-100])
    shutil.rmtree(tmp_path / "cache")
    assert Run(train()).outcome.id == unbroken.outcome.id
    assert "is damaged" in caplog.text and len(steps) == 12 + 20
    assert table(tmp_path / "history.csv") == table(unbroken.folder / "history.csv")


def test_a_stop_after_the_last_step_adds_no_step_and_a_lack_of_memory_names_the_setting(
    cohort, tmp_path, monkeypatch, without_quality
):
    steps = []

    def troubled(self, batches, rate):
        steps.append(rate)
        if len(steps) == 1:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM")
        if len(steps) == 1 + 6:
            os.kill(os.getpid(), signal.SIGTERM)
        return 0.0

    def train():
        return styleseg.train(cohort, atlas="demo_00", out=tmp_path, **QUICK | {"seg_steps": 3})

    monkeypatch.setattr(Learner, "step", troubled)
    with pytest.raises(styleseg.InputError, match=r"out of memory in segmentation 1\. Lower the setting patch "):
        train()
    with pytest.raises(KeyboardInterrupt):
        train()
    assert Run(train()).finished and len(steps) == 1 + 6


def rates_by_a_clock(cohort, out, monkeypatch, seconds_a_step, **settings):
    """The learning rate of each step, by a clock that moves only with the steps."""
    rates = []
    monkeypatch.setattr(Learner, "step", lambda self, batches, rate: rates.append(rate) or 0.0)
    monkeypatch.setattr(loop, "time", type("Clock", (), {"monotonic": lambda: seconds_a_step * len(rates)}))
    monkeypatch.setattr("styleseg.training.time", loop.time)
    styleseg.train(cohort, atlas="demo_00", out=out, **QUICK | settings)
    return rates


def test_the_clock_changes_a_run_only_if_it_would_overrun_its_budget(
    cohort, tmp_path, monkeypatch, caplog, without_quality
):
    fast, slower = (rates_by_a_clock(cohort, tmp_path / str(s), monkeypatch, s, minutes=1) for s in (0.1, 1.8))
    assert fast == slower and len(fast) == 30 and "fewer steps" not in caplog.text
    cut = rates_by_a_clock(cohort, tmp_path / "slow", monkeypatch, 3.0, minutes=1)
    assert 17 <= len(cut) <= 20 and cut[-1] < 0.05 * max(cut) and caplog.text.count("fewer steps") == 1
    said = ["fewer steps" in (tmp_path / name / "methods.txt").read_text() for name in ("1.8", "slow")]
    assert said == [False, True]


def test_a_gpu_gets_the_thorough_budget_unless_its_run_began_without(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("styleseg.training._fit", lambda *_: None)
    styleseg.train(cohort, atlas="demo_00", out=tmp_path / "begun", **QUICK)
    monkeypatch.setattr("network.gpu.has_gpu", lambda: True)
    for name in ("begun", "new", "new"):
        styleseg.train(cohort, atlas="demo_00", out=tmp_path / name, **QUICK)
    assert [Run(tmp_path / name).settings.engine.minutes for name in ("begun", "new")] == [0, 30]


def test_two_workers_resume_after_one_is_killed_and_equal_one_worker_with_their_batch(
    cohort, tmp_path, without_quality
):
    settings = SMALL | {"seg_steps": 12, "optimizer": "adam", "reg_rate": 1e-3, "seg_rate": 1e-3, "batch_size": 2}
    settings |= {
        "reg_network": "voxelmorph",
        "final_registration": False,
        "whole_confidence": False,
    }  # Five processes trace it.
    config = write_config(tmp_path / "a.toml", **settings, checkpoint_seconds=0)

    def workers():
        arguments = "--dataset", cohort, "--atlas", "demo_00", "--config", config, "--out", tmp_path / "two"
        return [start("train", *arguments, cwd=tmp_path, env=env) for env in worker_environments()]

    pair, deadline = workers(), time.monotonic() + 300
    try:
        while not any(tmp_path.glob("two/checkpoints/state-002-00000000[2-9].npz")):
            assert time.monotonic() < deadline and pair[0].poll() is None, pair[0].kill() or pair[0].stdout.read()
            time.sleep(0.02)
    finally:
        for process in pair[::-1]:
            process.kill()
            process.communicate()
    chief, other = map(finish, workers())
    assert "Resuming at stage 3" in chief and not other
    one = styleseg.train(cohort, atlas="demo_00", out=tmp_path / "one", **settings)
    ours, theirs = ([float(row["loss"]) for row in table(folder / "history.csv")] for folder in (one, tmp_path / "two"))
    np.testing.assert_allclose(theirs, ours, atol=2e-3)
