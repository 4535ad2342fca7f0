import json
from dataclasses import asdict

import numpy as np
import pytest

from styleseg import InputError
from styleseg.run.folder import Run
from styleseg.run.record import read_record, write_record
from tests.format_1 import recipe


@pytest.fixture
def folder(tmp_path):
    return recipe.write_run(tmp_path / "run")


def test_a_setting_that_every_run_has_had_is_never_made_up(folder):
    saved = json.loads((folder / "run.json").read_text())
    del saved["settings"]["patch"]
    (folder / "run.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="run.json is missing or damaged"):
        Run(folder)


def test_a_record_is_written_as_it_was_read(folder, tmp_path):
    write_record(tmp_path / "again.json", read_record(folder / "run.json"))
    before, after = (json.loads(path.read_text()) for path in (folder / "run.json", tmp_path / "again.json"))
    assert before["space"]["matrix"] == after["space"]["matrix"] and before["fingerprints"] == after["hashes"]
    first, second = (read_record(path) for path in (folder / "run.json", tmp_path / "again.json"))
    np.testing.assert_equal(asdict(first), asdict(second))
