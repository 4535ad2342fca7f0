from pathlib import Path

import numpy as np
import pytest

from data_util.datasets.participants import Participants, joined
from data_util.errors import InputError
from styleseg.analysis import wording
from styleseg.analysis.bias import by_group, warn_of_unequal_bias
from styleseg.analysis.design import Member, Question
from styleseg.analysis.differences import holm
from styleseg.analysis.groups import answered

# Cushny and Peebles's hours of sleep, as Student (1908) analysed them, and as R's t.test documents its results.
SLEEP = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0, 1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]


def answer(volumes, flagged=(), question=None, **columns):
    """`volumes` are (scans, structures)."""
    volumes = np.reshape(volumes, (len(columns["group"]), -1))
    names = [f"s{at}" for at in range(len(volumes))]
    table = Participants("p.csv", ["scan", *columns], [list(row) for row in zip(names, *columns.values(), strict=True)])
    members = [
        Member(name, Path(name), dict(zip("ABCDE", own, strict=False)), at in flagged)
        for at, (name, own) in enumerate(zip(names, volumes, strict=True))
    ]
    return answered(
        Question("group", **question or {}), members, joined(table, {one.name: one.image for one in members})
    )


def figures(row):
    return [row[key] for key in ("difference", "difference_low", "difference_high", "p")]


def test_students_sleep_data_as_two_groups_and_as_pairs():
    volumes, group = np.add(SLEEP, 10), ["one"] * 10 + ["two"] * 10
    (independent,) = answer(volumes, group=group).rows
    assert figures(independent) == pytest.approx([1.58, -0.2054832, 3.3654832, 0.07939], abs=1e-5)
    assert independent["hedges_g"] == pytest.approx(0.797, abs=1e-3)
    (paired,) = answer(volumes, group=group, patient=[*range(10)] * 2).rows
    assert figures(paired) == pytest.approx([1.58, 0.7001142, 2.4598858, 0.002833], abs=1e-5)


def test_scanning_each_subject_again_adds_no_evidence():
    once = answer(np.add(SLEEP, 10), group=["a"] * 10 + ["b"] * 10)
    twice = answer(np.tile(np.add(SLEEP, 10), 2), group=(["a"] * 10 + ["b"] * 10) * 2, mouse=[*range(20)] * 2)
    assert figures(twice.rows[0]) == pytest.approx(figures(once.rows[0])) and "averaged" in wording.paragraph(twice)


def test_holms_steps():
    assert holm([0.01, np.nan, 0.04, 0.03, 0.005]) == pytest.approx([0.03, np.nan, 0.06, 0.06, 0.02], nan_ok=True)


def test_covariates_remove_a_difference_that_age_makes_and_errors_are_the_jackknifes():
    rng, group = np.random.default_rng(0), np.arange(30) >= 12
    age, sex = rng.normal(50, 5, 30) + 10 * group, rng.choice(["F", "m"], 30)
    volumes = 500 - 4 * age + 9 * (sex == "m") + 3 * group + rng.normal(0, 1, 30)
    columns = {"group": ["ill" if one else "Control" for one in group], "age": age.tolist(), "sex": sex.tolist()}
    (row,) = answer(volumes, question={"covariates": ["Age", "sex"]}, **columns).rows
    design = np.column_stack([group, np.ones(30), age, sex == "m"])
    without_each = [np.linalg.lstsq(np.delete(design, at, 0), np.delete(volumes, at))[0][0] for at in range(30)]
    error = np.linalg.norm(np.subtract(without_each, row["difference"]))
    assert row["difference_high"] - row["difference"] == pytest.approx(2.0555 * error, rel=1e-3)  # t with 26 degrees
    assert row["difference_low"] < 3 < row["difference_high"] and answer(volumes, **columns).rows[0]["difference"] < -20


def test_normalising_removes_a_difference_in_the_whole():
    wholes = np.array([100, 110, 120, 200, 210, 220.0])
    found = answer(np.column_stack([wholes / 4, wholes]), question={"normalise": "b"}, group=[*"aaabbb"])
    assert [(row["structure"], row["mean"], row["difference"]) for row in found.rows] == [("A", 25, 0)]
    (row,) = answer(wholes, question={"normalise": "kg"}, group=[*"aaabbb"], kg=(wholes / 5).tolist()).rows
    assert (row["mean"], row["unit"]) == (5, "mm3 per kg")


@pytest.mark.parametrize("design", ["independent", "repeated", "paired", "covariate"])
def test_with_no_true_difference_about_one_study_in_twenty_finds_one(design):
    """The groups differ in size and in spread. Of 200 trials at 5%, over 15 find something in 4% of all seeds."""
    rng, false = np.random.default_rng(0), 0
    subjects = np.tile(np.arange(20), {"repeated": 3, "paired": 2}.get(design, 1))
    group = np.arange(len(subjects)) >= 20 if design == "paired" else subjects < 7
    columns = {"group": group.tolist(), "subject": subjects.tolist()}
    for _ in range(200):
        age = rng.normal(size=20)[subjects] + group * (design == "covariate")
        own = rng.normal(size=(20, 3))[subjects] * (1 + group * (design != "paired"))[:, None] + age[:, None]
        question = {"covariates": ["age"] * (design == "covariate")}
        found = answer(50 + own + rng.normal(0, 0.3, own.shape), (), question, age=age.tolist(), **columns)
        false += any(row["p_corrected"] < 0.05 for row in found.rows)
    assert 3 <= false <= 15


def test_a_finding_that_rests_on_flagged_scans_is_named():
    found = answer([10, 11, 12, 13, 10, 12, 13, 30, 31, 32, 33, 34], range(7, 12), group=[*"aaaabbbbbbbb"])
    assert found.changed_by_flags == ["A"] and found.counts[1]["flagged"] == 5
    assert "the result changed for A" in wording.paragraph(found)


@pytest.mark.parametrize(
    "columns, question, words",
    [
        ({"subject": [1, 2, 3, 4, 5, 1]}, {}, "neither independent nor paired"),
        ({"age": [1, 2, "3 y", 4, 5, 6]}, {"covariates": ["age"]}, "3 y among its numbers"),
        ({"site": [*"xxxyyy"]}, {"covariates": ["site"]}, "tell the groups apart"),
        ({}, {"groups": ["a", "c"]}, "no scan has c"),
    ],
)
def test_what_cannot_be_answered_is_refused(columns, question, words):
    with pytest.raises(InputError, match=words):
        answer([1, 2, 4, 5, 7, 8], question=question, group=[*"aaabbb"], **columns)


def test_a_bias_that_differs_between_groups_is_named(caplog):
    ratios = [1.16, 1.17, 1.18, 0.64, 0.65, 0.66]
    common = {"structure": "Fimbria", "id": 1, "dice": 0.7, "true_volume_mm3": 2.0}
    scores = [common | {"scan": at, "subject": at, "volume_mm3": 2 * ratio} for at, ratio in enumerate(ratios)]
    warn_of_unequal_bias(rows := by_group(scores, ["a", "b"], dict(enumerate("aaabbb"))))
    assert [row["bias_percent"] for row in rows] == pytest.approx([17, -35]) and "-35% in b, and by +17%" in caplog.text
