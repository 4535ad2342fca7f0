import json
import shutil

import numpy as np
import pytest
from scipy import ndimage

import styleseg
from styleseg.inference.estimate import Evidence, edge_strengths, estimates, usual_evidence
from styleseg.results.quality import quality_of
from styleseg.run.estimated import OF_A_RUN, OF_A_SCAN, interval, next_step, of_a_mean
from styleseg.run.folder import Run
from styleseg.run.record import Verdict
from tests.support import table

RADIUS = np.linalg.norm(np.indices((40, 40, 40)).T - 20, axis=-1).T
BALL = np.uint8(RADIUS < 10)


def estimated(classes=BALL, blur=1.0, own_warped=None, signals=(), **usual):
    """Of a ball whose border is uncertain over `blur` voxels, in a run that also knows a second structure."""
    usual = {"around": 0, "certainty": 0.9, "aligned": 1, "warped": 0.9, "shifted": 0.95, "edges": 0} | usual
    typical = usual_evidence([Evidence(**{name: np.full(2, value) for name, value in usual.items()})]) | dict(signals)
    scan = Evidence.of(classes, np.tanh(np.abs(RADIUS - 10) / blur), BALL, 3, None)
    return estimates(scan._replace(warped=own_warped), typical, [7, 9])


@pytest.mark.parametrize(
    "sign",
    [
        {"blur": 4},
        {"warped": 0.5},
        {"classes": np.roll(BALL, 8, 0)},
        {"certainty": 0.99},
        {"shifted": 0.7},
        {"edges": -0.5},
    ],
)
def test_each_bad_sign_lowers_the_estimate(sign):
    assert estimated(**sign)["estimated_dice_7"] < estimated()["estimated_dice_7"]


def test_a_scans_own_registration_counts_only_in_a_run_that_registers_every_scan():
    poor, registers = np.full(2, 0.3), {"mirror_error": [1, 1]}
    assert estimated(own_warped=poor) == estimated() == estimated(signals=registers)
    assert estimated(own_warped=poor, signals=registers)["estimated_dice_7"] < estimated()["estimated_dice_7"]


def test_edges_are_weak_in_a_blurred_image_and_beside_the_true_border_whatever_the_brightness():
    noise = np.random.default_rng(0).normal(0, 0.05, BALL.shape)
    sharp, blurred = BALL + noise, ndimage.gaussian_filter(BALL * 1.0, 4) + noise
    strength = edge_strengths(BALL, sharp, 2, None)[0]
    assert strength == pytest.approx(np.log(1 / (0.05 * 2 / np.sqrt(np.pi))), abs=0.1)
    assert edge_strengths(BALL, np.stack([3 * sharp] * 2, -1), 2, 1)[0] == pytest.approx(strength, abs=0.1)
    assert edge_strengths(BALL, blurred, 2, None)[0] < 1.5
    assert edge_strengths(np.uint8(RADIUS < 6), sharp, 2, None)[0] == pytest.approx(0, abs=0.3)


def test_a_structure_that_was_not_found_counts_as_zero():
    found = estimated()
    assert found["estimated_dice_9"] == 0
    assert found["estimated_dice"] == pytest.approx(found["estimated_dice_7"] / 2, abs=1e-3)


@pytest.mark.parametrize("estimate", [0.0, 0.3, 0.9, 1.0])
def test_an_interval_holds_its_estimate_and_stays_between_zero_and_one(estimate):
    low, high = interval(estimate, OF_A_SCAN)
    assert 0 <= low <= estimate <= high <= 1 and (low < high) == (0 < estimate < 1)


def test_a_run_with_a_low_estimate_is_not_called_good():
    findings = [Verdict({}, "", False, estimate=value).finding for value in (0.9, 0.8, None)]
    assert findings == ["no sign of failure", "limited accuracy", "no sign of failure"]
    assert "correct the three" in next_step(0.8) and "further atlas" in next_step(0.6)


def test_a_failed_run_and_a_scan_of_another_kind_give_no_estimate():
    signals, typical = {"certainty": 0.9, "estimated_dice": 0.9, "estimated_dice_1": 0.9}, {"certainty": [0.9, 0.1]}
    assert not any("estimated" in name for name in quality_of(signals, typical, has_failed=True))
    assert quality_of(signals, typical)["estimated_dice"] == 0.9
    assert not any("estimated" in name for name in quality_of(signals | {"other_contrast": 1.0}, typical))
    assert Verdict({}, "a fault", True, estimate=0.9).about_estimate == ""


def test_the_interval_of_a_mean_narrows_from_that_of_one_scan_to_that_of_the_run():
    assert of_a_mean(1) == pytest.approx(OF_A_SCAN) and of_a_mean(10_000) == pytest.approx(OF_A_RUN, abs=1e-3)


def test_predict_writes_the_estimates_of_each_scan_and_structure(trained, cohort, tmp_path, capsys):
    styleseg.predict(cohort / "imagesTs", run=trained, out=tmp_path)
    scans, each = table(tmp_path / "qc.csv"), table(tmp_path / "estimates.csv")
    assert len(each) == len(scans) * (len(Run(trained).table) - 1)
    for scan in scans:
        own = [float(row["estimated_dice"]) for row in each if row["scan"] == scan["scan"]]
        low, middle, high = (float(scan[f"estimated_dice{end}"]) for end in ("_low", "", "_high"))
        assert low < middle < high and middle == pytest.approx(np.mean(own), abs=2e-3)
        assert middle == pytest.approx(Run(trained).outcome.verdict.estimate, abs=0.1)
    estimates, report = [float(scan["estimated_dice"]) for scan in scans], (tmp_path / "report.html").read_text()
    words = f"is estimated, without true labels, at {np.mean(estimates):.2f}"
    assert words in report and words in "".join(capsys.readouterr()) and "<th>Estimated Dice</th>" in report
    worst = min(scans, key=lambda scan: (-int(scan["flag"]), float(scan["estimated_dice"])))
    assert worst["correct_first"] == "1"


def test_eval_gives_the_estimate_of_just_the_scored_scans_beside_their_dice(trained, cohort, tmp_path, capsys):
    out, truth = tmp_path / "out", tmp_path / "truth"
    first = styleseg.predict(cohort / "imagesTs", run=trained, out=out)[0]
    truth.mkdir()
    shutil.copy(cohort / f"labelsTs/{first['scan']}.nii.gz", truth)
    (summary,) = styleseg.evaluate(predictions=out, labels=truth)
    words = f"is {summary['dice']:.2f}. Without true labels, it had been estimated at {first['estimated_dice']:.2f}"
    assert words in capsys.readouterr().out
    shutil.copytree(out, tmp_path / "theirs", ignore=shutil.ignore_patterns(".*"))
    styleseg.evaluate(predictions=tmp_path / "theirs", labels=truth)
    assert "estimated" not in capsys.readouterr().out


def test_a_run_without_the_usual_evidence_predicts_without_an_estimate(run, cohort, tmp_path):
    saved = json.loads((run / "run.json").read_text())
    saved["typical"] = {name: pair for name, pair in saved["typical"].items() if " of class " not in name}
    (run / "run.json").write_text(json.dumps(saved | {"id": "earlier"}))
    styleseg.predict(cohort / "imagesTs", run=run, out=tmp_path / "out")
    assert {row["estimated_dice"] for row in table(tmp_path / "out/qc.csv")} == {""}
    assert not (tmp_path / "out/estimates.csv").exists()
