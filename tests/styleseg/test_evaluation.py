import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import styleseg
from data_util.files.atomic import write_json
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from styleseg.scoring.pairs import Pair, score_pairs
from tests.storage import turned
from tests.support import cli, dice, table, voxels


def test_a_missed_structure_has_the_worst_scores(tmp_path, capsys):
    true, affine = np.zeros((20, 15, 11), np.uint8), np.diag([2.0, 1, 1, 1])
    true[2:8, 2:8, 2:8], true[14:17, 10:13, 3:6] = 5, 9
    for folder in ("ours", "truth"):
        (tmp_path / folder).mkdir()
    nib.save(nib.Nifti1Image(np.roll(true * (true == 5), 3, 0), affine), tmp_path / "ours/[red]a.nii.gz")
    nib.save(turned(true, affine), tmp_path / "truth/[red]a_seg.nii")
    (summary,) = styleseg.evaluate(predictions=tmp_path / "ours", labels=tmp_path / "truth")
    diagonal, missed = np.linalg.norm([40, 15, 11]), table(tmp_path / "ours/evaluation/scores.csv")[1]
    assert (summary["dice"], summary["hd"], summary["missed"]) == pytest.approx((0.25, (6 + diagonal) / 2, 1))
    assert (missed["status"], missed["dice"], float(missed["hd95"])) == ("missed", "0", pytest.approx(diagonal, 1e-4))
    assert "[red]a" in capsys.readouterr().out
    shutil.copy(tmp_path / "truth/[red]a_seg.nii", tmp_path / "truth/b.nii")
    with pytest.raises(styleseg.InputError, match="b.nii has no prediction"):
        styleseg.evaluate(predictions=tmp_path / "ours", labels=tmp_path / "truth")


def test_a_scan_that_lacks_the_organ_is_in_no_mean(tmp_path, caplog):
    block = np.pad(np.ones((4, 5, 6), np.uint8), 2)
    for name, array in {"ours/a": block, "ours/b": block, "truth/a": block, "truth/b": 0 * block}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(array, np.eye(4)), tmp_path / f"{name}.nii")
    (summary,) = styleseg.evaluate(predictions=tmp_path / "ours", labels=tmp_path / "truth")
    assert (summary["scans"], summary["dice"], summary["extra"]) == (1, 1, 1) and "b.nii has no labelled" in caplog.text
    with pytest.raises(styleseg.InputError, match="no voxel is labelled"):
        styleseg.evaluate(predictions=tmp_path / "ours/b.nii", labels=tmp_path / "truth/b.nii")


def test_a_truth_that_a_merge_empties_gets_the_same_warning(tmp_path, caplog):
    block = np.pad(np.ones((4, 5, 6), np.uint8), 2)
    for name, array in {"ours": block, "a": block, "b": 7 * block}.items():
        nib.save(nib.Nifti1Image(array, np.eye(4)), tmp_path / f"{name}.nii")
    pairs = [Pair(name, tmp_path / "ours.nii", tmp_path / f"{name}.nii") for name in "ab"]
    score_pairs(pairs, {1: "organ"}, LabelTable((0, 1), ("Background", "organ"), merge=Merge({1: 1}, 0)), None)
    assert "b.nii has no labelled" in caplog.text and "a.nii" not in caplog.text


def test_the_latest_run_is_scored_and_runs_are_compared(run, cohort, capsys):
    record = json.loads((run / "run.json").read_text())
    write_json(run / "run.json", record | {"published": "candi"})
    assert cli("eval") == 0
    summary = table(run / "evaluation/summary.csv")
    for row, folder in zip(summary, ("predictions", "predictions-registration"), strict=True):
        expected = np.mean(
            [dice(voxels(run / folder / path.name), voxels(path)) for path in (cohort / "labelsTs").iterdir()]
        )
        assert float(row["dice"]) == pytest.approx(expected, abs=1e-6)
    assert 0 <= float(summary[1]["folded_percent"]) < 1
    assert "as published" in capsys.readouterr().out and "Dice and HD by structure" in (
        run / "predictions/report.html"
    ).read_text("utf-8")
    twin = shutil.copytree(run, run.with_name("twin_2"))
    write_json(twin / "run.json", record | {"one_shot": False})
    assert cli("eval", "--run", run, "--run", twin, "--out", "both") == 0
    folder = run.parent.parent / "both"
    assert [row["p"] for row in table(folder / "summary.csv")] == ["", "1", "", "1"]
    assert r"twin\_2 (not one-shot)" in (folder / "summary.tex").read_text() and (folder / "segmentation.png").exists()
    record["split"]["test"].pop()
    write_json(twin / "run.json", record)
    with pytest.raises(styleseg.InputError, match="different test scans"):
        styleseg.evaluate([run, twin])
