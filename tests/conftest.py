import gc
import importlib
import os
import shutil
import sys

import pytest
from filelock import FileLock
from hypothesis import settings

import styleseg
from data_util.datasets.demo import write_demo
from styleseg.methods.hooks import Hooks
from styleseg.run.record import Verdict
from styleseg.runtime.threads import one_blas_thread
from tests.support import SMALL

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--without-tensorflow", action="store_true", help="fail any test that imports TensorFlow")


def pytest_configure(config):
    if config.getoption("--without-tensorflow"):
        sys.modules["tensorflow"] = None
        return
    importlib.import_module("network")  # It chooses the kernels before TensorFlow loads.
    devices = importlib.import_module("tensorflow").config
    # Two logical CPUs stand in for two GPUs. They must be declared before TensorFlow's first operation.
    cpu = devices.list_physical_devices("CPU")[0]
    devices.set_logical_device_configuration(cpu, [devices.LogicalDeviceConfiguration()] * 2)


@pytest.fixture(scope="session", autouse=True)
def as_the_commands_run():
    gc.freeze()  # Tracing makes many objects, and each collection would walk through all of TensorFlow's.
    gc.set_threshold(100_000)
    with one_blas_thread():
        yield


@pytest.fixture(scope="session", autouse=True)
def one_predictor_a_run():
    """Tests and commands in this process share a finished run's traced networks."""
    make, made = Hooks.predictor, {}

    def shared(hooks, trained):
        if trained.typical is None:
            return make(hooks, trained)
        key = trained.id, repr(trained.settings), trained.older
        return made.get(key) or made.setdefault(key, make(hooks, trained))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hooks, "predictor", shared)
        yield


@pytest.fixture(autouse=True)
def no_earlier_studies(tmp_path_factory, monkeypatch):
    """The workbench notes each study in the user's own folders."""
    folder = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: folder / name)


@pytest.fixture(autouse=True)
def few_shapes(monkeypatch):
    """A test's few steps would nearly each make a new one."""
    if sys.modules["tensorflow"]:
        monkeypatch.setattr("styleseg.methods.parts.shapes.SHAPES", 4)


@pytest.fixture
def without_quality(monkeypatch):
    """Spares a training its last tracing, where the test never looks at qc.csv."""
    monkeypatch.setattr(
        "styleseg.methods.running.examine", lambda *_: ({"alignment": [0.9, 0.1]}, Verdict({}, "", False))
    )


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Make a folder once, however many processes run the tests."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def made(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (whole := root / f"{name}.whole").exists():
                shutil.rmtree(root / name, ignore_errors=True)
                make(root / name / "demo")
                whole.touch()
        return root / name / "demo"

    return made


@pytest.fixture(scope="session")
def cohort(once):
    """The demo cohort at 5 mm: 4 training and 2 test scans."""
    return once("data", lambda folder: write_demo(folder, train=4, test=2, spacing=5.0))


@pytest.fixture(scope="session")
def trained(cohort, once):
    """Two short iterations of the default method. Tests that write into it take `run` instead."""
    settings = SMALL | {"iterations": 2, "self_training_rounds": [0, 1], "final_registration": False}
    settings |= {"seg_steps": 130, "reg_steps": 30, "refine_steps": 15, "calibration": 1}
    return once("runs", lambda folder: styleseg.train(cohort, atlas="demo_00", out=folder, **settings))


@pytest.fixture(scope="session")
def model(trained):
    return styleseg.load(trained)


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(trained, tmp_path / "runs" / "demo")
