import pytest

from tests import stand_in


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    stand_in.install(monkeypatch, tmp_path)
