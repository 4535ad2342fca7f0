import json
from dataclasses import replace

import numpy as np
import pytest

import styleseg
from data_util.formats.reading import read_scan
from styleseg.inference.predictor import Predictor
from styleseg.inference.verdict import Usual, displacement, stability, verdict_on
from styleseg.methods.examination import without_idle_warps
from styleseg.run.folder import Run
from tests.support import SMALL, cli, dice, table

BALL = np.uint8(np.linalg.norm(np.indices((41, 44, 30)).T - [18, 20, 15], axis=-1).T < 10)
GOOD = {"stability": 0.9, "certainty": 0.9}


def test_labels_that_follow_their_image_are_stable_and_a_fixed_guess_is_not():
    shift = displacement(BALL, np.ones(3), None)
    assert shift.tolist() == [4, 4, 0] and displacement(BALL, np.array([8, 1, 1]), 0).tolist() == [0, 8, 8]
    score, each = stability(lambda image: (image, None), BALL, BALL, shift, 3)
    assert score == 1 and each.tolist() == [1, 0]
    score, each = stability(lambda image: (BALL, None), BALL, BALL, shift, 2)
    assert score == pytest.approx(0) and 0.5 < each[0] < 0.7


@pytest.mark.parametrize(
    "fit, scans, words, is_general",
    [
        (0.9, [GOOD] * 9 + [{"certainty": 0.5}], "", False),
        (0.4, [GOOD] * 9, "Train for longer", True),
        (0.9, [GOOD | {"alignment": 0.08}] * 9, "probably another organ", True),
        (0.9, [GOOD | {"stability": 0.2}] * 9, "try another atlas", True),
        (0.9, [GOOD] * 6 + [GOOD | {"certainty": 0.6}] * 4, "4 of the 10 scans", False),
    ],
)
def test_a_verdict_says_what_to_try(fit, scans, words, is_general):
    verdict = verdict_on(fit, scans)
    assert words in verdict.fault and (bool(verdict.fault), verdict.is_general) == (bool(words), is_general)


def test_structures_far_from_the_atlass_volume_are_named_and_many_fail_the_run():
    usual = dict.fromkeys("abcdef", Usual(1.6))
    one = verdict_on(0.9, [GOOD], usual | {"Kidney": Usual(0.0)})
    two = verdict_on(0.9, [GOOD], usual | {"Kidney": Usual(0.2), "Gland": Usual(4)})
    assert (one.odd, one.fault) == (("Kidney",), "") and "Kidney" in one.caution
    assert "Kidney, Gland" in two.fault and not two.is_general


def test_structures_that_the_network_doubts_are_named_and_many_fail_every_scan():
    sure, unsure = Usual(1, 0.9, 0.1), Usual(1, 0.7, 0.1)
    none, some, many = (
        verdict_on(0.9, [GOOD], dict.fromkeys("abc", sure) | {"Vein": vein, "Gland": gland})
        for vein, gland in ((sure, sure), (sure, unsure), (unsure, unsure))
    )
    assert not verdict_on(0.9, [GOOD], {"Cortex": Usual(1, 0.7, 0.6)}).caution
    assert not (none.caution or some.fault) and "probably wrong: Gland." in some.caution
    assert [one.finding for one in (none, some, many)] == [
        "no sign of failure",
        "some structures are doubtful",
        "probably failed",
    ]
    assert "probably wrong: Vein, Gland." in many.fault and many.is_general


def test_predict_and_the_report_repeat_a_caution(run, cohort, capsys):
    record = json.loads((run / "run.json").read_text())
    record["verdict"]["caution"] = "these are wrong: <Gland>."
    (run / "run.json").write_text(json.dumps(record))
    assert cli("predict", cohort / "imagesTs/demo_04.nii.gz", "--run", run, "--out", "out") == 0
    assert "wrong: <Gland>." in capsys.readouterr().err
    assert "wrong: &lt;Gland&gt;." in (run.parent.parent / "out/report.html").read_text("utf-8")


def test_warps_check_a_result_only_where_they_add_to_the_placing():
    signals = [{"agreement": 0.8, "mirror_error": 0.5, "certainty": 0.9}] * 2
    assert without_idle_warps(signals, [0.5, 0.6]) == signals
    assert without_idle_warps(signals, [0.7, 0.75]) == [{"certainty": 0.9, "agreement": one} for one in (0.7, 0.75)]


def test_a_run_whose_warps_add_nothing_predicts_without_its_registration_network(run, cohort):
    (run / "registrar.keras").unlink()
    opened = Run(run)
    opened.record = replace(opened.record, outcome=replace(opened.outcome, typical={"agreement": [0.7, 0.1]}))
    placed = opened.space.place(opened.space.scale(read_scan(cohort / "imagesTs/demo_04.nii.gz")))
    result = Predictor(opened.trained).infer(placed, "segmentation")
    ours, atlas = (classes[::2, ::2, ::2] for classes in (result.classes, opened.array("classes")[0]))
    assert result.signals["agreement"] == pytest.approx(dice(ours, atlas))
    assert "mirror_error" not in result.signals


def test_a_good_run_has_no_fault(trained):
    verdict = json.loads((trained / "run.json").read_text())["verdict"]
    assert not verdict["fault"] and set(verdict["evidence"]) == {"fit", "stability", "certainty", "doubtful_share"}


def test_a_run_that_is_far_too_short_says_so_in_train_predict_and_the_report(cohort, tmp_path, capsys):
    run = Run(styleseg.train(cohort, atlas="demo_00", out=tmp_path / "run", method="rand-aug", **SMALL))
    assert "Verdict without true labels: probably failed" in capsys.readouterr().out
    assert cli("predict", "--run", run.folder, "--out", tmp_path / "out") == 0
    assert run.warning in capsys.readouterr().err and "has probably failed" in run.warning
    assert {row["flag"] for row in table(tmp_path / "out/qc.csv")} == {"1"}
    assert "Do not use these results yet" in (tmp_path / "out/report.html").read_text("utf-8")
