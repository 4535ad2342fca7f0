from dataclasses import replace

import pytest

from styleseg import InputError
from styleseg.planning.resuming import resumed
from styleseg.run.folder import Run
from styleseg.run.settings import Settings
from tests.format_1 import recipe


def test_a_run_resumes_under_its_recorded_settings_unless_the_user_asks_for_others(tmp_path):
    run = Run(recipe.write_run(tmp_path / "run"))
    today = replace(run.record, settings=Settings().changed(batch_size=1))
    assert resumed(run, today, {}).settings == run.settings != today.settings
    assert resumed(run, today, {"calibration": 1.0, "self_training_rounds": (1,)}).settings == run.settings
    with pytest.raises(InputError, match="select_scans was False and is now True"):
        resumed(run, replace(today, given=("select_scans",)), {"select_scans": True})
