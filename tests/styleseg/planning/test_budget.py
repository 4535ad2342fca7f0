import re
from dataclasses import replace

import pytest

import styleseg
from styleseg.planning import budget, decisions
from styleseg.planning.presets import resolve
from styleseg.run.folder import Run
from styleseg.run.plan import Decision
from tests.styleseg.planning.test_decisions import CROPS, HEADS, LARGE_ORGANS, SMALL_ORGAN

LARGE_GRID = budget.Workload((144, 192, 160), None, 100, 29)


def fitted(minutes, data=HEADS, work=LARGE_GRID, **given):
    given = {"minutes": minutes, "precision": "mixed_bfloat16"} | given
    plan = decisions.plan(data, work.shape, work.slice_axis is not None)

    def applied(more):
        return resolve(given, [*plan, Decision("", "", more)])

    return applied(budget.decision(applied, lambda _: work, may_enlarge=True).settings)


@pytest.mark.parametrize("data", [HEADS, CROPS, LARGE_ORGANS])
@pytest.mark.parametrize("minutes", [4, 10, 30, 120, 600])
def test_a_plan_fills_most_of_its_budget_and_no_more(data, minutes):
    assert 0.65 < budget.seconds(fitted(minutes, data), LARGE_GRID) / (60 * minutes) <= 0.7


def test_more_time_gives_a_larger_network_more_scans_more_iterations_and_a_second_pass():
    short, long = fitted(5, LARGE_ORGANS).by_name(), fitted(600, LARGE_ORGANS).by_name()
    for name in ("seg_widths", "pool", "iterations", "seg_steps", "shifted_pass"):
        assert long[name] > short[name], name
    assert long["augment"] > short["augment"]
    assert (long["seg_depths"], long["patch"]) == (short["seg_depths"], short["patch"])


def test_similar_scans_spend_their_time_on_steps_and_not_on_more_self_training():
    usual, long = resolve({}, decisions.plan(HEADS, LARGE_GRID.shape, False)), fitted(60)
    assert (long.schedule.iterations, long.schedule.self_training_rounds) == (2, usual.schedule.self_training_rounds)
    assert long.schedule.seg_steps > 5 * usual.schedule.seg_steps


def test_a_small_organ_gets_no_more_steps_unless_every_scan_has_labels_and_only_a_single_one_a_further_iteration():
    usual, single = resolve({}, decisions.plan(SMALL_ORGAN, LARGE_GRID.shape, False)), replace(LARGE_GRID, classes=2)
    kept = usual.changed(precision="mixed_bfloat16", shifted_pass=True)
    for minutes in (60, 600):
        long = fitted(minutes, SMALL_ORGAN, single)
        assert (long.schedule.iterations, long.schedule.seg_steps) == (3, usual.schedule.seg_steps)
        assert long.networks == usual.networks and long.schedule.pool > usual.schedule.pool
        assert fitted(minutes, SMALL_ORGAN) == kept.changed(minutes=minutes)
    assert fitted(20, SMALL_ORGAN, single) == fitted(20, SMALL_ORGAN)
    assert fitted(30, SMALL_ORGAN) == kept.changed(minutes=30)
    assert fitted(20, SMALL_ORGAN, single).schedule.iterations == 2
    for settings in (fitted(10, SMALL_ORGAN), fitted(600, SMALL_ORGAN, method="supervised")):
        assert 0.65 < budget.seconds(settings, LARGE_GRID) / (60 * settings.engine.minutes) <= 0.7


def test_only_a_long_training_on_every_label_reshapes_large_organs():
    runs = [(120, "supervised"), (10, "supervised"), (120, "styleseg-v2")]
    assert [fitted(minutes, LARGE_ORGANS, method=name).patches.swelling for minutes, name in runs] == [0.5, 0, 0]


def test_a_budget_that_no_plan_fits_names_one_that_does(caplog):
    fitted(0.01)
    enough = int(re.search(r"Give --minutes (\d+)", caplog.text)[1])
    caplog.clear()
    assert budget.seconds(fitted(enough), LARGE_GRID) <= 60 * enough and not caplog.text


def test_only_a_grid_that_was_capped_gets_finer():
    capped = budget.Workload((192, 192, 176), None, 20, 5)
    assert [fitted(120, work=work).space.max_voxels for work in (LARGE_GRID, capped)] == [6_000_000, 10_000_000]


def test_a_small_grid_gets_no_further_level():
    assert len(fitted(120, work=budget.Workload((40, 56, 40), None, 20, 3)).networks.seg_widths) == 3


def test_a_processor_without_bfloat16_gets_a_smaller_plan():
    assert fitted(30, precision="float32") == fitted(30 / 1.9).changed(minutes=30, precision="float32")


def test_the_steps_make_up_for_the_users_own_settings():
    for count in (1, 8):
        settings = fitted(30, iterations=count)
        assert settings.schedule.iterations == count and 0.65 < budget.seconds(settings, LARGE_GRID) / 1800 <= 0.7


def test_train_plans_by_the_budget_but_leaves_a_network_that_the_user_chose(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("styleseg.training._fit", lambda *_: None)
    planned, chosen = (
        Run(styleseg.train(cohort, atlas="demo_00", out=tmp_path / name, minutes=300, **given))
        for name, given in {"planned": {}, "chosen": {"seg_widths": [16, 16, 16]}}.items()
    )
    assert planned.settings.networks.seg_widths[:3] == budget.WIDE and planned.record.plan[-1].topic == "Time budget"
    assert chosen.settings.networks.seg_widths == (16, 16, 16) and chosen.settings.schedule.seg_steps > 10_000
