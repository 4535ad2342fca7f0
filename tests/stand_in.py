"""The real commands on small phantoms, with a stand-in for the networks. It gives each run its own labels."""

import contextlib
import itertools
import json
import os
import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.case import file_hash
from data_util.errors import InputError, reported
from data_util.geometry.align import Aligner, Alignment
from data_util.volume import Segment
from styleseg.inference.predictor import Result
from styleseg.methods.hooks import Hooks
from styleseg.run.folder import Run
from styleseg.run.record import Outcome
from styleseg.workbench import worker
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.job import EVENTS, Job
from styleseg.workbench.routes import Workbench
from styleseg.workbench.workspace import Workspace
from tests.format_1 import recipe
from tests.support import cli, table

IDS = np.array([0, 2, 17, 53], np.uint8)
IMAGE, CLASSES = recipe.phantom()
NAMES = {2: "Body", 17: "Left ball", 53: "Right ball"}
TYPICAL = {"alignment": [0.9, 0.1], "certainty": [0.9, 0.01]}
_trainings = itertools.count()


def labels_by(run):
    """Classes. They differ from another run's on every labelled slice. A fourth structure lies in the body."""
    run = Run(Path(run)) if isinstance(run, str | Path) else run
    rng = np.random.default_rng(zlib.crc32((run.outcome if isinstance(run, Run) else run).id.encode()))
    classes = np.where((CLASSES == 1) & (rng.random(CLASSES.shape) < 0.1), 0, CLASSES)
    if len(run.table) > len(IDS):
        classes[14:18, 8:12, 8:16] = len(IDS)
    return classes


class StandIn:
    """It is unsure of a scan that is mostly bright, such as noise."""

    extra_classes, segmentation = (), None

    def __init__(self, trained):
        self.trained, self.classes = trained, labels_by(trained)

    def infer(self, placed, *_, **__):
        certainty = 0.2 if np.mean(placed.image > 0) > 0.9 else 0.9
        return Result(self.classes, signals={"alignment": 0.9, "certainty": certainty})

    def own_grid(self, *_):
        return self.classes, {}


def finish_at_once(run, *_):
    for name in ("segmenter", "registrar"):
        inherited = run.checkpoints / f"inherited/{name}.keras"
        shutil.copy(inherited if inherited.exists() else f"first/{name}.keras", run.folder / f"{name}.keras")
    run.finish(Outcome(f"{run.folder.name}-{next(_trainings)}", {"segmenter": 1, "registrar": 1}, TYPICAL, 1))


def save(path, array, affine=recipe.AFFINE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(array, affine), path)


def patient(number):
    """Each has other voxels."""
    return np.float32(recipe.phantom(1 + number % 3)[0] * (1 + number / 100))


def install(patch, folder, scans=3):
    """In `folder`: an atlas, the scans in/s0 and so on, and the finished run "first"."""
    patch.chdir(folder)
    patch.setattr(Hooks, "predictor", lambda self, trained: StandIn(trained))
    patch.setattr(Aligner, "proposals", lambda self, scan: [Alignment(np.eye(4), 0.99)])
    patch.setattr("styleseg.methods.running.fit", finish_at_once)
    patch.setattr(Job, "_launch", _work_here)
    patch.setattr("os.fsync", lambda _: None)
    save("atlas.nii.gz", IMAGE)
    save("atlas_seg.nii.gz", IDS[CLASSES])
    for number in range(scans):
        save(f"in/s{number}.nii.gz", patient(number))
    path = recipe.write_run(Path("first")) / "run.json"
    text = path.read_text().replace("/data/scans", str(folder / "in")).replace("/data", str(folder))
    path.write_text(json.dumps(json.loads(text) | {"typical": TYPICAL}))
    first = Run(path.parent)
    hashes = {str(file): file_hash(file) for case in first.split.atlases for file in case.files}
    first.record = replace(first.record, hashes=first.record.hashes | hashes)
    first.finish(first.outcome)


def _work_here(job):
    """In this process, which has the stand-ins."""
    with contextlib.suppress(InputError, KeyboardInterrupt), reported(job.folder / EVENTS):
        worker.work(job.task)


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(renames, monkeypatch):
    """Every write ends in a rename, so the block dies between any two of its writes."""
    count, rename = itertools.count(), os.replace

    def dying(source, target):
        if next(count) >= renames:
            raise Killed
        rename(source, target)

    with monkeypatch.context() as patch, contextlib.suppress(Killed):
        patch.setattr(os, "replace", dying)
        yield


def predict(run="first", *more, scans="in"):
    return cli("predict", scans, "--run", run, "--out", "out", *more)


def train(parent, out):
    return cli("train", "--from", parent, "--dataset", "in", "--corrected", "out", "--out", out)


def rows(file="volumes"):
    return table(Path(f"out/{file}.csv"))


def row(name, file="qc"):
    return next((one for one in rows(file) if one["scan"] == name), None)


class Page:
    """What the workbench's page asks of its server."""

    def __init__(self, scans="in", run="first", out="out"):
        self.space = Workspace(Path(scans), run and Path(run), out and Path(out), None)
        self.client = Workbench(self.space, None, "token").app.test_client()
        self.client.get("/?token=token")

    def ask(self, method, path, status=200, **sent):
        answer = self.client.open(f"/api/{path}", method=method, json=sent if method in ("PUT", "POST") else None)
        self.space.updater.wait()
        assert answer.status_code == status, answer.text
        return answer.json if answer.is_json else answer.data

    def study(self):
        return self.ask("GET", "study")

    def row(self, name):
        return next(one for one in self.study()["rows"] if one["name"] == name)

    def load(self, name, kind="prediction"):
        """The drawing, and its version."""
        sent = self.ask("GET", f"scans/{name}/{kind}")
        return Drawing.from_json(sent, CLASSES.shape), sent["version"]

    def save(self, name, drawing, version, kind="prediction", status=200, **more):
        return self.ask("PUT", f"scans/{name}/{kind}", status, **drawing.to_json(), version=version, **more)

    def paint(self, name, where, reviewed, number=2):
        drawing, version = self.load(name)
        indices = drawing.indices.copy()
        indices[where] = number
        changed = replace(drawing, indices=indices, reviewed=[*drawing.reviewed, *reviewed])
        self.save(name, changed, version)
        return changed.ids

    def draw_atlas(self, name, classes=CLASSES, names=NAMES):
        structures = tuple(Segment(id_, name, (id_, 0, 0)) for id_, name in names.items())
        self.save(name, Drawing(np.uint8(classes), structures), self.load(name, "atlas")[1], "atlas")

    def mark(self, name, mark):
        version = self.load(name)[1] if mark == "right" else None
        return self.ask("PUT", f"scans/{name}/mark", mark=mark, version=version)["mark"]

    def job(self, kind, **more):
        return self.ask("POST", "job", kind=kind, **more)
