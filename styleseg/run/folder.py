"""The run folder. docs/run-folder.md describes its format."""

import functools
import json
import re
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.arrays import read_array, write_array
from data_util.files.atomic import PARTIAL, replacing, write_text
from data_util.files.text import write_csv
from data_util.geometry.space import Space
from data_util.labels.table import LabelTable
from styleseg.run.migrations import Older
from styleseg.run.prior import SHARES, first_atlas, shares_of
from styleseg.run.record import Outcome, Record, Split, read_record, write_record
from styleseg.run.settings import Settings
from styleseg.run.trained import TrainedModel
from styleseg.run.unpacking import METHODS_TEXT, check_record, unpacked

RUNS = Path("runs")
SAMPLES = "alignment_samples"  # an array of a packed model, and of the runs that go on from one
ROUTES = {"segmentation": "the U-Net", "registration": "registration of the atlas"}  # in words
_LATEST = RUNS / "latest.txt"
_TRAINED = ("atlas", "stages", "checkpoints", "history.csv", "examples.png", METHODS_TEXT, "*.keras")


def stage_model(stage: str) -> str:
    """The name under which a run keeps the model as that stage left it."""
    return f"stages/{stage.replace(' ', '-')}"


def inherited_model(name: str) -> str:
    """The name under which a continued run keeps a model that it starts from."""
    return f"checkpoints/inherited/{name}"


def is_run(path: Path) -> bool:
    """A run's folder, or a packed model."""
    return (path / "run.json").is_file() or path.is_file()


class Run:
    """`folder` may be a packed model. Its `files` then lie in a temporary folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.is_packed = folder, folder.is_file()
        self.files = unpacked(folder) if self.is_packed else folder.absolute()  # A program may change directory.
        self.checkpoints, self.cache = self.files / "checkpoints", self.files / "cache"
        self._loaded = functools.cache(self.load_model)
        path = self.files / "run.json"
        if not path.is_file():
            raise InputError(f"{folder} is not a run: it has no run.json. Give a folder that train wrote.")
        with self._reading(path):
            self.record = read_record(path)
            if self.is_packed:
                check_record(self.record, folder)
        if self.is_packed and self.has_array(SAMPLES):
            with self._reading(self.files / "atlas" / f"{SAMPLES}.npy"):
                self.space.alignment_samples()

    @property
    def has_atlas_files(self) -> bool:
        """Whether the first atlas is still where training read it."""
        return all(path.is_absolute() and path.exists() for path in self.split.atlases[0].files)

    @property
    def settings(self) -> Settings:
        return self.record.settings

    @property
    def table(self) -> LabelTable:
        return self.record.table

    @property
    def split(self) -> Split:
        return self.record.split

    @property
    def finished(self) -> bool:
        return self.record.outcome is not None

    @property
    def outcome(self) -> Outcome:
        if self.record.outcome is None:
            raise self._unfinished()
        return self.record.outcome

    @property
    def warning(self) -> str:
        """Empty unless its verdict is bad."""
        verdict = self.outcome.verdict
        return f"the run {self.folder} has probably failed: {verdict.fault}" if verdict and verdict.fault else ""

    @property
    def caution(self) -> str:
        """What each user of its results is told: its warning or else, if any, the structures that it serves badly."""
        verdict = self.outcome.verdict
        return self.warning or (f"with the run {self.folder}, {verdict.caution}" if verdict and verdict.caution else "")

    def _unfinished(self) -> InputError:
        return InputError(f"{self.folder} has not finished training. Run its train command again to resume it.")

    @classmethod
    def open(cls, folder: str | Path | None) -> "Run":
        """A finished run: the one in `folder`, or else the latest."""
        run = cls(Path(folder) if folder else latest())
        if not run.finished:
            raise run._unfinished()
        return run

    @classmethod
    def create(cls, folder: Path, record: Record, arrays: dict[str, np.ndarray], parent: "Run | None" = None) -> "Run":
        """Start afresh, or from a copy of the `parent`'s models. Of an earlier run, its cache and predictions stay."""
        clear_training(folder)
        for name, array in arrays.items():
            write_array(folder / "atlas" / f"{name}.npy", array)
        for name in parent.outcome.models if parent else ():
            assert parent is not None
            with parent._reading(model := parent.files / f"{name}.keras"):
                content = model.read_bytes()
            with replacing(folder / f"{inherited_model(name)}.keras") as temporary:
                temporary.write_bytes(content)
        if parent:
            _copy_cached(parent.cache, folder / "cache", {record.cache_key(case) for case in record.split.train})
        write_record(folder / "run.json", record)
        return cls(folder)

    def finish(self, outcome: Outcome) -> None:
        self.record = replace(self.record, outcome=outcome)
        write_record(self.folder / "run.json", self.record)
        shutil.rmtree(self.checkpoints, ignore_errors=True)

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            IndexError,
            EOFError,
            zipfile.BadZipFile,
        ) as error:
            if self.is_packed:
                raise InputError(f"{self.folder} has a missing or damaged {path.name}. Get a new copy.") from error
            raise InputError(f"{path} is missing or damaged. Copy the whole run folder again.") from error

    def array(self, name: str) -> np.ndarray:
        path = self.files / "atlas" / f"{name}.npy"
        with self._reading(path):
            return read_array(path)

    def has_array(self, name: str) -> bool:
        return (self.files / "atlas" / f"{name}.npy").exists()

    @functools.cached_property
    def space(self) -> Space:
        samples = np.array(self.array(SAMPLES)) if self.has_array(SAMPLES) else None
        return replace(self.record.geometry.around(self.array("reference")), samples=samples)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Further atlases have no part in these, since a packed model would reveal their labels through the average.

        An older run was trained with the average of all.
        """
        if self.has_array(SHARES):
            return np.array(self.array(SHARES))
        stack = self.array("classes")
        if self.record.learned:
            stack = stack[first_atlas(len(stack), bool(self.table.opposite))]
        return shares_of(stack, self.space, len(self.table))

    @property
    def trained(self) -> TrainedModel:
        record, outcome = self.record, self.record.outcome
        return TrainedModel(
            id=outcome.id if outcome else "",
            settings=record.settings,
            table=record.table,
            space=self.space,
            images=self.array("images"),
            classes=self.array("classes"),
            known=self.array("known") if self.has_array("known") else None,
            reference_classes=self.array("reference_classes"),
            shares=self.shares,
            atlas_in_itk=record.geometry.atlas_in_itk,
            older=Older.of(record.format, record.retired),
            network=self._loaded,
            network_names=tuple(outcome.models) if outcome else (),
            typical=outcome.typical if outcome else None,
        )

    def has_model(self, name: str) -> bool:
        return name in self.outcome.models

    @property
    def routes(self) -> list[str]:
        """The ways in which this run can label a scan, the better one first."""
        if not self.has_model("registrar"):
            return ["segmentation"]
        return ["segmentation", "registration"] if self.has_model("segmenter") else ["registration"]

    def route(self, using: str | None) -> str:
        """`using` if the run can do it; by default, the better one."""
        if using is not None and using not in self.routes:
            raise InputError(
                f"{self.folder} ({self.settings.method}) cannot predict by {using}. Give --using {self.routes[0]}."
            )
        return using or self.routes[0]

    def save_model(self, model: Any, name: str) -> None:
        with replacing(self.folder / f"{name}.keras") as temporary:
            model.save(temporary)

    def load_model(self, name: str) -> Any:
        """In the precision that suits this machine, whatever the one that trained it."""
        from network.saved import load

        path = self.files / f"{name}.keras"
        with self._reading(path):
            return load(path, "float32" if self.settings.engine.precision == "float32" else "auto")

    def write_history(self, history: Sequence[Sequence[object]]) -> None:
        write_csv(self.folder / "history.csv", [("stage", "step", "loss"), *history])


def _copy_cached(source: Path, target: Path, keys: set[str]) -> None:
    """Spares aligning the scans again. Nothing depends on it, as a cohort makes whatever its cache lacks."""
    with suppress(OSError):
        target.mkdir(exist_ok=True)
        for path in source.iterdir():
            if path.name.rpartition("-")[0] in keys:
                try:
                    (target / path.name).hardlink_to(path)  # Cached files are replaced, and never changed.
                except OSError:
                    shutil.copyfile(path, target / path.name)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold a run folder for training. The lock dies with its process, so a killed run never blocks its own resume."""
    if folder.is_file() or (
        folder.is_dir()
        and not (folder / OUR_FOLDER / "training").exists()
        and not (folder / "run.json").exists()
        and any(not (path / OUR_FOLDER).is_dir() for path in folder.iterdir())  # A study may come before its run.
    ):
        raise InputError(f"{folder} holds other files, and is not a run. Give a new or empty folder as --out.")
    write_text(folder / OUR_FOLDER / "training", "")
    lock = filelock.FileLock(folder / OUR_FOLDER / "training.lock")
    try:
        lock.acquire(timeout=0.5)  # `is_being_trained` holds it for a moment.
    except filelock.Timeout as error:
        raise InputError(f"another training is using {folder}. Wait for it, or give another --out.") from error
    try:
        for part in (".", "atlas", "stages", "cache", "checkpoints"):
            for leftover in (folder / part).glob(f"{PARTIAL}*"):
                leftover.unlink()
        yield
    finally:
        lock.release()


def is_held(lock: Path) -> bool:
    """Whether another process holds a lock file."""
    if not lock.exists():
        return False
    try:
        with filelock.FileLock(lock, timeout=0.05):
            return False
    except filelock.Timeout:
        return True


def is_being_trained(folder: Path) -> bool:
    return is_held(folder / OUR_FOLDER / "training.lock")


def clear_training(folder: Path) -> None:
    """Delete a run. Its cache and any predictions stay."""
    (folder / "run.json").unlink(missing_ok=True)
    for path in [path for pattern in _TRAINED for path in folder.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def successor(folder: Path) -> Path:
    """Where a run goes on by default: runs/mine-2 after runs/mine, and runs/mine-3 after that."""
    if folder.is_file():
        return (RUNS / f"{folder.stem}-2").resolve()
    numbered = re.fullmatch(r"(.+)-(\d{1,2})", name := folder.resolve().name)
    return folder.resolve().with_name(f"{numbered[1]}-{int(numbered[2]) + 1}" if numbered else f"{name}-2")


def remember(folder: Path) -> None:
    """Make `folder` the latest run of the current directory."""
    write_text(_LATEST, json.dumps(str(folder)))


def latest() -> Path:
    if _LATEST.is_file() and ((folder := Path(json.loads(_LATEST.read_text("utf-8")))) / "run.json").is_file():
        return folder
    records = sorted(RUNS.glob("*/run.json"), key=lambda path: path.stat().st_mtime)
    if not records:
        raise InputError(f"there is no run in {RUNS.absolute()}. Train one first, or give its folder as --run.")
    return records[-1].parent
