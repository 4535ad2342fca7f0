"""What several test files need."""

import csv
import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from data_util.datasets.case import Case
from data_util.datasets.loading import read_labelled_case
from styleseg.cli import main

ROOT = Path(__file__).parent.parent
SMALL = {
    "iterations": 1, "reg_steps": 3, "seg_steps": 4, "refine_steps": 0, "reg_levels": 2, "reg_width": 4,
    "reg_voxels": 8000, "seg_widths": [16, 24], "seg_depths": [1, 1], "patch": 24, "precision": "float32",
    "calibration": 0, "self_training_rounds": [1], "paste_steps": 2,
}  # fmt: skip


def write_config(path, **settings):
    path.write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items()))
    return path


def cli(command, *arguments):
    return main(command, [str(argument) for argument in arguments])


def start(command, *arguments, **options):
    """A command in a process of its own, with both outputs in one pipe."""
    line = [sys.executable, ROOT / f"{command}.py", *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def worker_environments():
    """For two workers on the loopback address."""
    with socket.socket() as a, socket.socket() as b:
        addresses = [one.bind(("127.0.0.1", 0)) or f"127.0.0.1:{one.getsockname()[1]}" for one in (a, b)]
    tasks = ({"cluster": {"worker": addresses}, "task": {"type": "worker", "index": i}} for i in (0, 1))
    return [os.environ | {"TF_CONFIG": json.dumps(task), "no_proxy": "127.0.0.1"} for task in tasks]


def finish(process, status=0):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def read_labelled(scan, labels):
    return read_labelled_case(Case("", scan, labels))


def voxels(image):
    return np.asanyarray((nib.load(image) if isinstance(image, Path) else image).dataobj)


def dice(a, b):
    return np.mean([2 * ((a == i) & (b == i)).sum() / ((a == i).sum() + (b == i).sum()) for i in np.unique(b) if i])


@contextmanager
def untrained(model):
    """The same network, and so the same traced functions, with the weights that training starts from."""
    learned = model.get_weights()
    model.set_weights(type(model).from_config(model.get_config()).get_weights())
    try:
        yield
    finally:
        model.set_weights(learned)


def with_settings(run, **values):
    run.record = replace(run.record, settings=run.settings.changed(**values))
    return run


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def smooth_noise(shape, seed=0, sigma=1.5):
    """Of unit deviation, and smooth along the three spatial axes of (batch, x, y, z, channels) or (x, y, z)."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), sigma, axes=(1, 2, 3) if len(shape) == 5 else None
    )
    return np.float32(noise / noise.std())


def tree(root, *files):
    for file in files:
        (root / file).parent.mkdir(parents=True, exist_ok=True)
        (root / file).touch()
    return root
