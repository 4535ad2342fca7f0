import math
from types import SimpleNamespace

import pytest

from docs import settings_page
from styleseg import InputError
from styleseg.planning import budget, decisions
from styleseg.planning.presets import PAPER
from styleseg.planning.setting_checks import checked
from styleseg.run.settings import RULES, Settings
from tests.styleseg.planning.test_decisions import KINDS


def test_no_two_groups_share_a_name():
    assert len(RULES) == 3 + sum(len(vars(group)) for group in Settings().groups().values())


def test_the_reference_page_is_up_to_date_and_opens_with_at_most_25_settings():
    assert settings_page.PAGE.read_text("utf-8") == settings_page.page(), "Run make docs."
    assert 0 < sum(rules.main for rules in RULES.values()) <= 25


def test_the_defaults_the_paper_and_the_plans_keep_to_the_ranges():
    plans = [decisions.plan(data, (64, 64, 64), is_thick) for data in KINDS for is_thick in (False, True)]
    plans += [decisions.motion(data, [SimpleNamespace(frame=0)]) for data in KINDS]
    planned = [decision.settings for plan in plans for decision in plan] + [budget.SECOND_PASS]
    for values in (Settings().by_name(), PAPER, *planned):
        assert checked(values) == values
    assert {name for values in planned for name in values} == {name for name in RULES if RULES[name].planned}


@pytest.mark.parametrize(
    "name, value, expected",
    [
        ("iterations", 0, "a whole number from 1 up"),
        ("iterations", True, "a whole number from 1 up"),
        ("iterations", 2.0, "a whole number from 1 up"),
        ("dropout", 1, "a number from 0 to below 1"),
        ("swelling", 1.01, "a number from 0 to 1"),
        ("minutes", math.inf, "a number from 0 up"),
        ("minutes", math.nan, "a number from 0 up"),
        ("minutes", "5", "a number from 0 up"),
        ("seg_block", 3, "a whole number from 1 to 2"),
        ("seed", 2**32, "a whole number from 0 to below 4294967296"),
        ("grid", [48, 0, 48], "a list of whole numbers from 1 up"),
        ("grid", 48, "a list of whole numbers from 1 up"),
        ("symmetry", 1, "true or false"),
    ],
)
def test_a_value_out_of_range_is_refused_with_the_range(name, value, expected):
    with pytest.raises(InputError, match=f"{name} is .* Give {expected}\\.$"):
        checked({name: value})
