"""Any order of commands and page actions gives the outputs that a simple model of a study expects."""

import io
import itertools
import os
import shutil
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected
from tests.stand_in import IDS, NAMES, Page, killed_after, labels_by, patient, predict, row, rows, save
from tests.support import cli

ASKED = ("--save", "slicer", "--maps", "pet", "--bids", "bids")


@dataclass
class Scan:
    """`slices` has the ids of each corrected axial slice, and `right` the labels that were marked."""

    number: int
    name: str
    free: list
    exists: bool = True
    runs: set = field(default_factory=set)
    run: Path | None = None
    slices: dict = field(default_factory=dict)
    right: np.ndarray | None = None
    is_left_out: bool = False

    @property
    def labels(self):
        if self.right is not None:
            return self.right
        ids = IDS[labels_by(self.run)]
        for z, own in self.slices.items():
            ids[..., z] = own
        return ids

    @property
    def is_counted(self):
        return self.exists and self.run is not None and not self.is_left_out

    def correct(self, z, ids):
        self.slices[z] = ids[..., z]
        if self.right is not None:
            self.right = ids


class Study:
    """Each step acts on the real study and on the model. It does nothing if it does not apply."""

    def __init__(self, seed, patch):
        self.rng, self.patch, self.numbers = np.random.default_rng(seed), patch, itertools.count(10)
        self.scans, self.runs, self.made = [], [Path("first")], []
        self.run = self.runs[0]
        shutil.rmtree("in")
        for _ in range(3):
            self.add()
        assert predict("first", *ASKED) == 0
        self._predicted(self.present)
        self.page = Page()

    @property
    def present(self):
        return sorted((scan for scan in self.scans if scan.exists), key=lambda scan: scan.name)

    def _any(self, test=lambda scan: scan.exists and scan.run):
        found = list(filter(test, self.scans))
        return [found[self.rng.integers(len(found))]] if found else []

    def _coin(self):
        return self.rng.random() < 0.5

    def _predicted(self, scans):
        for scan in scans:
            scan.run = self.run
            scan.runs.add(self.run)

    def _write(self, scan):
        save(f"in/{scan.name}.nii.gz", patient(scan.number))

    def add(self):
        number = next(self.numbers)
        self.scans.append(scan := Scan(number, f"sub-{number}_T1w", self.rng.permutation(range(5, 23, 2)).tolist()))
        self._write(scan)
        save(f"pet/sub-{number}_pet.nii.gz", np.full(patient(0).shape, number, np.float32))

    def rename(self):
        for scan in self._any():
            old, scan.name = scan.name, f"sub-{scan.number}_run-{next(self.numbers)}_T1w"
            os.rename(f"in/{old}.nii.gz", f"in/{scan.name}.nii.gz")
            if self._coin():  # Other bytes, and the same voxels.
                image = nib.load(path := f"in/{scan.name}.nii.gz")
                nib.save(image.as_reoriented([[1, -1], [0, 1], [2, 1]]), path)

    def delete(self):
        for scan in self._any() if len(self.present) > 2 else []:
            os.remove(f"in/{scan.name}.nii.gz")
            scan.exists = False
            if self._coin():
                self.page.ask("DELETE", f"scans/{scan.name}")
                self.predict()

    def restore(self):
        for scan in self._any(lambda scan: not scan.exists):
            self._write(scan)
            scan.exists = True
            self.predict()

    def edit_on_the_page(self):
        for scan in self._any(lambda scan: scan.exists and scan.run and scan.free):
            z = scan.free.pop()
            scan.correct(z, self.page.paint(scan.name, np.s_[z : z + 4, :3, z], [(2, z)]))

    def edit_in_a_viewer(self):
        for scan in self._any(lambda scan: scan.exists and scan.run and scan.free):
            z, path = scan.free.pop(), Path(f"out/{scan.name}.nii.gz")
            ids = np.uint8(read_labels(path).data)
            ids[z : z + 4, :3, z] = 53
            save(path if self._coin() else f"out/{scan.name}_fixed.nii.gz", ids)
            scan.correct(z, ids)
            if self._coin():
                self.rename()

    def _review(self, scan, option, mark):
        if self._coin():
            assert cli("review", "out", option, scan.name) == 0
        elif option == "--withdraw":
            self.page.ask("DELETE", f"scans/{scan.name}/correction")
        else:
            self.page.mark(scan.name, mark)

    def mark_right(self):
        for scan in self._any():
            self._review(scan, "--right", "right")
            scan.right, scan.is_left_out = scan.labels, False

    def leave_out(self):
        for scan in self._any() if sum(scan.is_counted for scan in self.scans) > 2 else []:
            self._review(scan, "--leave-out", "left out")
            scan.is_left_out = True

    def unmark(self):
        for scan in self._any(lambda scan: scan.exists and (scan.is_left_out or scan.right is not None)):
            self._review(scan, "--unmark", "")
            scan.right, scan.is_left_out = scan.right if scan.is_left_out else None, False

    def withdraw(self):
        for scan in self._any(lambda scan: scan.exists and (scan.slices or scan.right is not None)):
            self._review(scan, "--withdraw", None)
            self.made.append(scan.labels)
            scan.slices, scan.right = {}, None

    def predict(self):
        assert predict(self.run) == 0
        self._predicted(self.present)

    def shard(self):
        which = int(self.rng.integers(2))
        assert predict(self.run, "--shard", f"{which + 1}/2") == 0
        self._predicted(self.present[which::2])

    def retrain(self):
        teachers = [one for one in self.scans if one.is_counted and (one.slices or one.right is not None)]
        if not teachers:
            return
        assert (
            cli(
                "train",
                "--from",
                self.run,
                "--dataset",
                "in",
                "--corrected",
                "out",
                "--out",
                new := Path(f"first-{len(self.runs) + 1}"),
            )
            == 0
        )
        learned = {case.name: one.labelled for case, one in Corrected.all_of(Run(new)).items()}
        assert sorted(learned) == sorted(scan.name for scan in teachers)
        for scan in teachers:
            known = learned[scan.name].known
            assert (known is None) == (scan.right is not None)
            assert known is None or np.flatnonzero(known.any(axis=(0, 1))).tolist() == sorted(scan.slices)
            assert np.array_equal(
                *(ids if known is None else ids[known] for ids in (IDS[learned[scan.name].classes], scan.labels))
            )
        self.runs.append(new)
        self.run = new
        self.shard() if self._coin() else self.predict()

    def go_back(self):
        self.run = self.runs[self.rng.integers(len(self.runs))]
        if self._coin():
            assert self.page.job("predict", run=Run(self.run).outcome.id)["state"] == "done"
            self._predicted(self.present)
        else:
            assert cli("review", "out", "--run", self.run) == 0
            self._predicted([scan for scan in self.scans if self.run in scan.runs])

    def kill(self):
        """At one of its renames, in the midst of taking in an edit and changing to another run."""
        self.edit_in_a_viewer()
        self.run = self.runs[self.rng.integers(len(self.runs))]
        with killed_after(self.rng.integers(30), self.patch):
            predict(self.run)
        self.predict()

    def check(self):
        listed = {one["name"]: one["state"] for one in self.page.study()["rows"] if not one["gone"]}
        assert set(listed) == {one.name for one in self.present}
        counted = [scan for scan in self.present if scan.is_counted]
        names = [scan.name for scan in counted]
        assert (
            [one["scan"] for one in rows()] == names == [name for name in sorted(listed) if listed[name] == "counted"]
        )
        assert f"Results are given for {len(names)} scan" in Path("out/methods.txt").read_text()
        assert len(list(Path("bids").rglob("*.gz"))) == len(names)
        for scan in counted:
            self._check_scan(scan)
        with zipfile.ZipFile(io.BytesIO(self.page.ask("GET", "downloads/results.zip"))) as archive:
            assert sorted(name[:-7] for name in archive.namelist() if name.endswith(".gz")) == names
            text = b"".join(archive.read(name) for name in archive.namelist())
        assert not [scan for scan in self.scans if scan.is_left_out and f"sub-{scan.number}_".encode() in text]
        kept = [read_labels(path).data for path in Path("out/.styleseg/saved").rglob("*.nii.gz")]
        assert all(any(np.array_equal(ids, one) for one in kept) for ids in self.made)

    def _check_scan(self, scan):
        expected, name = scan.labels, scan.name
        (in_bids,) = Path(f"bids/sub-{scan.number}").rglob("*.gz")
        for path in (Path(f"out/{name}.nii.gz"), Path(f"out/slicer/{name}.seg.nrrd"), in_bids):
            np.testing.assert_array_equal(read_labels(path).data, expected, str(path))
        volumes = {structure: 8.0 * np.sum(expected == id_) for id_, structure in NAMES.items()}
        assert {structure: float(row(name, "volumes")[structure]) for structure in volumes} == volumes
        for file in ("measurements", "maps"):
            own = [one for one in rows(file) if one["scan"] == name]
            assert {one["structure"]: float(one["volume_mm3"]) for one in own} == volumes
        assert {float(one["mean"]) for one in own} == {scan.number}
        count = len(scan.slices)
        extent = (
            "the whole scan"
            if scan.right is not None
            else f"the {count} slice{'s' * (count > 1)} that you changed" * bool(count)
        )
        assert (row(name)["corrected"], row(name)["review"]) == (extent, "right" * (scan.right is not None))
        assert Run(scan.run).outcome.id in row(name)["run"]


STEPS = [
    "add",
    "rename",
    "delete",
    "restore",
    "edit_on_the_page",
    "edit_on_the_page",
    "edit_in_a_viewer",
    "edit_in_a_viewer",
    "mark_right",
    "leave_out",
    "unmark",
    "withdraw",
    "predict",
    "shard",
    "retrain",
    "retrain",
    "go_back",
    "kill",
]


@pytest.mark.parametrize("seed", range(3))
def test_every_output_follows_the_model_and_nothing_of_the_users_is_lost(seed, monkeypatch):
    study = Study(seed, monkeypatch)
    for step in [*study.rng.permutation(STEPS), *study.rng.permutation(STEPS)]:
        print(f"step: {step}")
        getattr(study, step)()
        study.check()
