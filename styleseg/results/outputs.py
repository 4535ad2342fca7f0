"""A folder of predictions. It keeps a record a scan, so it knows what is done, and what is not ours to replace."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import filelock

from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import EXTRAS
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.atomic import replacing, write_json
from styleseg.run.migrations import upgraded_scan
from styleseg.scoring.summary import Row

LABEL_MAP = ""  # among a scan's outputs; the others are named for their subfolders
MESHES = "meshes"  # That output is a list, and each mesh is one more, such as meshes/1_Liver.ply
EDITABLE = (LABEL_MAP, "slicer", "dicom-seg", "rtstruct")
RIGHT, LEFT_OUT = "right", "left out"  # a reviewer's marks
WAY_OUT = "Give another --out, or --overwrite to replace it."
KEPT_VERSIONS = 8  # of a scan's earlier label maps, any of which a viewer may still have open
Writer = Callable[[Path], None]


@dataclass(frozen=True)
class Origin:
    """All that decides a result: the run's id, its route, the hashes of the scan's files, and how they were read."""

    run: str
    route: str
    scan: list[str]
    orientation: str | None


@dataclass(frozen=True)
class ScanRecord:
    """`files` has the hash of each output as we wrote it. `volumes` are in mm³, and `qc` is a row of qc.csv.

    `corrected` says in words how much of it a person has vouched for. `scored` is the hash of the label map when it
    got its `scores`. `others` are the hashes of files of its name that were there before its first prediction.
    `look` is a thumbnail of the scan in the working space. `slices` numbers those that the report can show.
    `kept` is the Dice of the prediction with the `previous` run's, if it has replaced one.

    `channels` and `lead` are its case's, and `contrast` names the one that was measured. `maps` has the
    `measurements` of other files, by their paths. A series has a row of qc.csv for each of its `frames`, and the worst
    as `qc`. `meshed` names the labels that its meshes were made from.
    """

    name: str
    source: str
    run: str
    origin: Origin
    qc: dict[str, Any]
    folded: float | None = None
    volumes: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    corrected: str = ""
    scores: list[Row] = field(default_factory=list)
    scored: str | None = None
    warnings: list[str] = field(default_factory=list)
    look: list[float] = field(default_factory=list)
    slices: list[int] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    kept: float | None = None
    channels: list[str | None] = field(default_factory=list)
    lead: int = 0
    contrast: str = ""
    measurements: list[Row] = field(default_factory=list)
    maps: dict[str, list[Row]] = field(default_factory=dict)
    frames: list[dict[str, Any]] = field(default_factory=list)
    meshed: str = ""

    @property
    def case(self) -> Case:
        return Case(
            self.name, Path(self.source), None, tuple(Path(one) if one else None for one in self.channels), self.lead
        )

    @property
    def run_name(self) -> str:
        """A folder may have held several runs in turn."""
        return f"{self.run} ({self.origin.run})"


@dataclass(frozen=True)
class Failure:
    name: str
    source: str
    error: str
    kind: str = "not segmented"


class Outputs:
    def __init__(self, folder: Path) -> None:
        self.folder, self._own = folder, folder / OUR_FOLDER

    @classmethod
    def at(cls, place: Path) -> "Outputs":
        """Of a folder, or of the one that a file lies in."""
        return cls(place.parent if place.is_file() else place)

    def path(self, name: str, output: str = LABEL_MAP) -> Path:
        if output.startswith(f"{MESHES}/"):
            return self.folder / MESHES / name / Path(output).name
        return self.folder / output / f"{name}.{EXTRAS.get(output, 'nii.gz')}"

    def original(self, name: str) -> Path:
        """A copy of the label map as it was predicted, against which a correction shows what was changed."""
        return self._own / "originals" / f"{name}.nii.gz"

    def versions(self, name: str) -> list[Path]:
        """The original, and the other label maps that we have written for this scan, newest first."""
        earlier = sorted((self._own / "versions" / name).glob("[!.]*"), reverse=True)
        return [path for path in (self.original(name), *earlier) if path.exists()]

    def vouched(self, name: str) -> Path:
        return self._own / "corrections" / f"{name}.npz"

    def previous(self, name: str) -> Path:
        """The prediction of the run before."""
        return self._own / "previous" / f"{name}.nii.gz"

    def before_mark(self, name: str) -> Path:
        """What had been vouched for when the scan was marked as right."""
        return self._own / "marks" / f"{name}.npz"

    def mark(self, name: str) -> str:
        """RIGHT, LEFT_OUT or nothing."""
        return self._saved("marks", name) if (self._own / "marks" / f"{name}.json").exists() else ""

    def set_mark(self, name: str, mark: str) -> None:
        write_json(self._own / "marks" / f"{name}.json", mark)

    def picture(self, name: str, kind: str = "jpg") -> Path:
        return self._own / "pictures" / f"{name}.{kind}"

    def remember_inputs(self, paths: Sequence[Path]) -> None:
        """For the commands in the report."""
        write_json(
            self._own / "inputs.json", list(dict.fromkeys([*self.inputs(), *(str(p.absolute()) for p in paths)]))
        )

    def inputs(self) -> list[str]:
        try:
            return [path for path in json.loads((self._own / "inputs.json").read_text("utf-8")) if Path(path).exists()]
        except (OSError, ValueError):
            return []

    def _saved(self, kind: str, name: str) -> Any:
        return json.loads((self._own / kind / f"{name}.json").read_text("utf-8"))

    def _names(self, kind: str) -> list[str]:
        return [path.stem for path in sorted((self._own / kind).glob("[!.]*.json"))]

    def names(self) -> list[str]:
        """Of the scans that have a record."""
        return self._names("scans")

    def record(self, name: str) -> ScanRecord | None:
        try:
            saved = upgraded_scan(self._saved("scans", name))
            return ScanRecord(origin=Origin(**saved.pop("origin")), **saved)
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def failure(self, name: str) -> Failure | None:
        try:
            return Failure(**self._saved("failed", name))
        except (OSError, ValueError, TypeError):
            return None

    def records(self) -> Iterator[ScanRecord]:
        """Of the scans that have a label map, and have not failed since."""
        for name in self._names("scans"):
            record = self.record(name)
            if record and self.path(name).exists() and not self.failure(name):
                yield record

    def counted(self) -> list[ScanRecord]:
        """The records of the scans that no reviewer has left out."""
        return [record for record in self.records() if self.mark(record.name) != LEFT_OUT]

    def failures(self) -> list[Failure]:
        return [failure for name in self._names("failed") if (failure := self.failure(name))]

    def written(self, name: str) -> dict[Path, str]:
        """The hash of each of a scan's outputs, as we wrote it."""
        record = self.record(name)
        return {self.path(name, output): hashed for output, hashed in record.files.items()} if record else {}

    def edited(self, name: str) -> list[Path]:
        """The scan's label map, and its copies in other formats, that have been saved again since we wrote them."""
        written = self.written(name)
        paths = [path for output in EDITABLE if (path := self.path(name, output)) in written]
        return [path for path in paths if path.exists() and file_hash(path) != written[path]]

    def is_done(self, case: Case, origin: Origin, extras: Sequence[str]) -> bool:
        """Whether the outputs of `origin` exist. Raises if making them would replace another's file."""
        record, written = self.record(case.name), self.written(case.name)
        wanted = [self.path(case.name, output) for output in (LABEL_MAP, *extras)]
        if record and record.origin == origin and all(path in written and path.exists() for path in wanted):
            return True
        existing = [path for path in dict.fromkeys([*wanted, *written]) if path.exists()]
        edited = self.edited(case.name)
        for path in existing:
            if path not in edited and file_hash(path) != written.get(path):
                raise InputError(f"{path} was edited, or not written by us. {WAY_OUT}")
        if record and existing and record.source != str(case.image) and record.origin.scan != origin.scan:
            raise InputError(f"{wanted[0]} belongs to another scan, {record.source}. {WAY_OUT}")
        return False

    def _keep_version(self, name: str, path: Path) -> None:
        with replacing(self._own / "versions" / name / f"{time.time_ns()}.nii.gz") as copy:
            shutil.copyfile(path, copy)
        for old in self.versions(name)[1 + KEPT_VERSIONS :]:
            old.unlink()

    def set_aside(self, name: str, path: Path) -> Path:
        """Move a file of the user's out of the way. A viewer that is still writing to it goes on doing so."""
        kept = self._own / "saved" / name / f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**9}" / path.name
        kept.parent.mkdir(parents=True)
        os.replace(path, kept)
        return kept

    def write(
        self,
        record: ScanRecord,
        images: Mapping[str, Writer],
        original: Writer | None,
        accounted: Mapping[Path, str] | None,
        leave: Sequence[Path] = (),
    ) -> None:
        """Put a scan's outputs in place, but for those to `leave`. `original` writes the prediction, if they hold more.

        A file of the user's is set aside if it is among the `accounted`, by its hash, or if that is None. Any other
        is an error. The record goes down first, so that after a crash none of ours looks like the user's.
        """
        name, earlier, ours = record.name, self.record(record.name), self.written(record.name)
        kept = dict(earlier.files) if earlier and earlier.origin == record.origin else {}
        with ExitStack() as stack:
            files = {}
            for output, save in images.items():
                path = self.path(name, output)
                temporary = stack.enter_context(replacing(path, keep=True))
                save(temporary)
                files[output] = file_hash(temporary)
                if output == LABEL_MAP:
                    label_map = temporary
            if original is not None:
                self._keep_version(name, label_map)
            copy = stack.enter_context(replacing(self.original(name)))
            original(copy) if original else shutil.copyfile(label_map, copy)
            if self.original(name).exists() and file_hash(self.original(name)) != file_hash(copy):
                self._keep_version(name, self.original(name))
            if MESHES in images:  # A structure may have gone since.
                kept = {output: hashed for output, hashed in kept.items() if not output.startswith(MESHES)}
            stale = (earlier.files.keys() if earlier else set()) - kept.keys()
            paths = [path for output in {*images, *stale} if (path := self.path(name, output)).exists()]
            theirs = {path: hashed for path in paths if (hashed := file_hash(path)) != ours.get(path)}
            if accounted is not None and (late := [path for path in theirs if theirs[path] != accounted.get(path)]):
                raise InputError(f"{late[0]} was saved while it was predicted, and is kept. Predict it again.")
            for path in set(paths) - set(leave):
                aside = self.set_aside(name, path)
                if path not in theirs and file_hash(aside) == ours[path]:  # It may have been saved this very moment.
                    shutil.rmtree(aside.parent)
            self.update(replace(record, files=kept | files))

    def update(self, record: ScanRecord) -> None:
        write_json(self._own / "scans" / f"{record.name}.json", asdict(record))
        (self._own / "failed" / f"{record.name}.json").unlink(missing_ok=True)

    def fail(self, case: Case, error: InputError, kind: str = Failure.kind) -> None:
        failure = Failure(case.name, str(case.image), str(error), kind)
        write_json(self._own / "failed" / f"{case.name}.json", asdict(failure))

    def lock(self) -> filelock.BaseFileLock:
        """Shards take turns to rebuild the tables, so the last to finish leaves them whole."""
        return filelock.FileLock(self._own / "tables.lock")

    def scan_lock(self, name: str) -> filelock.BaseFileLock:
        """Held from the last look at a scan's files until they are written."""
        return filelock.FileLock(self._own / "locks" / name)
