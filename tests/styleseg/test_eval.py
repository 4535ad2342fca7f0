import json
import os
import shutil
import subprocess
from urllib.parse import unquote

import nibabel as nib
import numpy as np
import pytest
import surface_distance

import styleseg
from data_util.atomic import write_json
from styleseg.inference.outputs import Outputs
from styleseg.report.page import write_report
from styleseg.scoring import tables
from styleseg.scoring.comparison import paired_p
from styleseg.scoring.metrics import score
from tests.storage import turned
from tests.support import cli, dice, smooth_noise, table, voxels


@pytest.mark.parametrize("seed", range(3))
def test_scores_equal_the_surface_distance_package(seed):
    spacing, noise = (0.7, 1.3, 2.5), smooth_noise((21, 26, 17), seed, 2.5)
    true, predicted = (
        np.array([0, 17, 850])[np.digitize(x, [0.3, 1])] for x in (noise, noise + 0.5 * smooth_noise(noise.shape, 9, 2))
    )
    scores = score(predicted, true, spacing)
    assert [one.id for one in scores] == [17, 850]
    for one in scores:
        distances = surface_distance.compute_surface_distances(true == one.id, predicted == one.id, spacing)
        assert one.dice == pytest.approx(surface_distance.compute_dice_coefficient(true == one.id, predicted == one.id))
        assert [one.hd, one.hd95] == pytest.approx(
            [surface_distance.compute_robust_hausdorff(distances, p) for p in (100, 95)]
        )


def test_a_missed_structure_scores_zero_and_has_no_distance(tmp_path, capsys):
    true, affine = np.zeros((20, 15, 11), np.uint8), np.diag([2.0, 1, 1, 1])
    true[2:8, 2:8, 2:8], true[14:17, 10:13, 3:6] = 5, 9
    for folder in ("ours", "truth"):
        (tmp_path / folder).mkdir()
    nib.save(nib.Nifti1Image(np.roll(true * (true == 5), 3, 0), affine), tmp_path / "ours/[red]a.nii.gz")
    nib.save(turned(true, affine), tmp_path / "truth/[red]a_seg.nii")
    (summary,) = styleseg.evaluate(predictions=tmp_path / "ours", labels=tmp_path / "truth")
    assert (summary["dice"], summary["hd"], summary["missed"]) == (0.25, 6.0, 1)
    assert [table(tmp_path / "ours/evaluation/scores.csv")[1][key] for key in ("status", "dice", "hd95")] == [
        "missed",
        "0",
        "",
    ]
    assert "[red]a" in capsys.readouterr().out
    shutil.copy(tmp_path / "truth/[red]a_seg.nii", tmp_path / "truth/b.nii")
    with pytest.raises(styleseg.InputError, match="b.nii has no prediction"):
        styleseg.evaluate(predictions=tmp_path / "ours", labels=tmp_path / "truth")


def test_the_latest_run_is_scored_and_runs_are_compared(run, cohort, model, monkeypatch, capsys):
    monkeypatch.setattr("styleseg.inference.predictor.Predictor", lambda run: model._predictor)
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


def test_the_paired_test_matches_its_closed_form():
    def rows(gain):
        return [{"scan": i, "dice": 0.5 + gain * (i + 1), "hd": 1, "hd95": 1, "status": "ok"} for i in range(6)]

    assert paired_p(rows(0.02), rows(0.01)) == pytest.approx(2 / 2**6)


def test_names_stay_text_in_markdown_and_latex():
    rows = [{"run": r"a|b_\input{x}", "dice": 0.5, "dice_sd": 0.25}]
    assert r"| a\|b\_\\input{x} | 0.500 ± 0.250 |" in tables.markdown(rows)
    assert r"a\textbar{}b\_\textbackslash{}input\{x\} & 0.500 $\pm$ 0.250" in tables.latex(rows)


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="needs Chromium")
def test_a_report_of_500_scans_works_in_a_browser(tmp_path):
    outputs, names = Outputs(tmp_path), ["<img src=x onerror=document.title='run'>", *(f"scan {i}" for i in range(499))]
    for index, name in enumerate(names):
        outputs.path(name).touch()
        outputs.update({"name": name, "qc": {"quality": 1 - index / 500, "flag": int(index == 7), "reason": "odd"}})
    write_report(outputs, None)
    probe = """<script>
        const shown = () => [...document.querySelectorAll(".scan:not([hidden]) h3")].map(h => h.textContent);
        const seen = [shown()];
        search.value = "SCAN 49"; search.dispatchEvent(new Event("input")); seen.push(shown().length);
        search.value = ""; flagged.click(); seen.push(shown(), document.images.length);
        document.body.textContent = "@@" + encodeURIComponent(JSON.stringify(seen)) + "@@";
    </script>"""
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "http" not in page
    (tmp_path / "probe.html").write_text(page + probe, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    order, found, only_flagged, images = json.loads(unquote(dom.split("@@")[1]))
    assert (order[:2], order[-1], len(order)) == (["scan 6", "scan 498"], names[0], 500)
    assert (found, only_flagged, images) == (10, ["scan 6"], 0)
