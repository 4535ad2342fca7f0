import shutil

import pytest

from styleseg.workbench.routes import Workbench
from styleseg.workbench.workspace import Workspace
from tests.support import cli


def _client(study):
    client = Workbench(study, None, "token").app.test_client()
    client.get("/?token=token")
    return client


@pytest.fixture
def blank(cohort, tmp_path, monkeypatch):
    """A workbench on scans of which nothing is labelled."""
    monkeypatch.chdir(tmp_path)
    return _client(Workspace(cohort / "imagesTs", None, None, None))


@pytest.fixture
def reviewing(cohort, trained, once, run, tmp_path):
    """One on the test scans, as the commands have predicted them into out/."""
    predicted = once("reviewed", lambda folder: cli("predict", cohort / "imagesTs", "--run", trained, "--out", folder))
    return _client(Workspace(cohort / "imagesTs", run, shutil.copytree(predicted, tmp_path / "out"), None))
