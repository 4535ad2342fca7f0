import json
from dataclasses import fields

import pytest

from styleseg import InputError
from styleseg.run.folder import Run
from styleseg.run.record import read_record, write_record
from styleseg.run.settings import OLDER_RUNS, Settings
from tests.format_1 import recipe


@pytest.fixture
def folder(tmp_path):
    return recipe.write_run(tmp_path / "run")


def test_an_older_run_gets_the_value_of_its_time_for_each_newer_setting(folder):
    saved = json.loads((folder / "run.json").read_text())["settings"]
    assert [one.name for one in fields(Settings) if one.name not in saved and OLDER_RUNS not in one.metadata] == []
    assert (Run(folder).settings.cgd_from, Settings().cgd_from) == (1, 2)


def test_a_setting_that_every_run_has_had_is_never_made_up(folder):
    saved = json.loads((folder / "run.json").read_text())
    del saved["settings"]["patch"]
    (folder / "run.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="run.json is missing or damaged"):
        Run(folder)


def test_a_record_is_written_as_it_was_read(folder, tmp_path):
    write_record(tmp_path / "again.json", read_record(folder / "run.json"))
    before, after = (json.loads(path.read_text()) for path in (folder / "run.json", tmp_path / "again.json"))
    assert before.pop("settings").items() <= after.pop("settings").items()
    assert before | {"format": 2, "given": [], "ancestry": [], "labels_seen": 1} == after
