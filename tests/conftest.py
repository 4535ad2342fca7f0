import shutil

import pytest
from hypothesis import settings

import styleseg
from data_util.demo import write_demo
from tests.support import SMALL

import tensorflow as tf

# Two logical CPUs stand in for two GPUs. They must be declared before TensorFlow's first operation.
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """The demo cohort at 5 mm: 4 training and 2 test scans."""
    folder = tmp_path_factory.mktemp("data") / "demo"
    write_demo(folder, train=4, test=2, spacing=5.0)
    return folder


@pytest.fixture(scope="session")
def trained(cohort, tmp_path_factory):
    """A short run of the default method. Tests that write into it take `run` instead."""
    out = tmp_path_factory.mktemp("runs") / "demo"
    return styleseg.train(
        cohort, atlas="demo_00", out=out, **SMALL | {"seg_steps": 250, "reg_steps": 40, "refine_steps": 15, "calibrate": True}
    )


@pytest.fixture(scope="session")
def model(trained):
    return styleseg.load(trained)


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(trained, tmp_path / "runs" / "demo")
