import re
from dataclasses import is_dataclass

from styleseg.run.migrations import OLD_NAMES
from styleseg.run.settings import Settings
from tests.support import ROOT


def test_no_two_groups_share_a_name():
    names = [name for group in vars(Settings()).values() if is_dataclass(group) for name in vars(group)]
    assert len(names) == len(set(names)) and not set(names) & set(OLD_NAMES)


def test_the_docs_open_with_at_most_25_settings_and_explain_every_one():
    tables = re.findall(r"(?:^\|.*\n)+", (ROOT / "docs/settings.md").read_text("utf-8"), re.MULTILINE)
    named = [[name for row in one.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])] for one in tables]
    assert 0 < len(named[0]) <= 25
    assert sorted(name for names in named for name in names) == sorted([*Settings().by_name(), *OLD_NAMES])
