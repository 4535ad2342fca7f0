"""A folder of predictions. It keeps a record a scan, so it knows what is done, and what is not ours to replace."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import filelock

from data_util.datasets.case import Case, fingerprint
from data_util.datasets.discover import EXTRAS
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, warn
from data_util.files.atomic import replacing, write_json
from data_util.files.text import write_csv
from styleseg.results.quality import SIGNALS
from styleseg.scoring.summary import Row

LABEL_MAP = ""  # among a scan's outputs; the others are named for their subfolders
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

    `counted` and `scored` are the hashes of the label map when its volumes were redone, and when it got its `scores`.
    """

    name: str
    source: str
    run: str
    origin: Origin
    qc: dict[str, Any]
    folded: float | None = None
    volumes: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    counted: str | None = None
    scores: list[Row] = field(default_factory=list)
    scored: str | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    name: str
    source: str
    error: str


class Outputs:
    def __init__(self, folder: Path) -> None:
        self.folder, self._own = folder, folder / OUR_FOLDER

    def path(self, name: str, output: str = LABEL_MAP) -> Path:
        return self.folder / output / f"{name}.{EXTRAS.get(output, 'nii.gz')}"

    def picture(self, name: str) -> Path:
        return self._own / "pictures" / f"{name}.jpg"

    def _saved(self, kind: str, name: str) -> Any:
        return json.loads((self._own / kind / f"{name}.json").read_text("utf-8"))

    def _names(self, kind: str) -> list[str]:
        return [path.stem for path in sorted((self._own / kind).glob("[!.]*.json"))]

    def record(self, name: str) -> ScanRecord | None:
        try:
            saved = self._saved("scans", name)
            return ScanRecord(**saved | {"origin": Origin(**saved["origin"])})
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

    def failures(self) -> list[Failure]:
        return [failure for name in self._names("failed") if (failure := self.failure(name))]

    def is_done(self, case: Case, origin: Origin, extras: list[str]) -> bool:
        """Whether the outputs of `origin` exist. Raises if making them would lose work."""
        record, label_map = self.record(case.name), self.path(case.name)
        written = record.files if record else {}
        wanted = [LABEL_MAP, *extras]
        existing = [output for output in dict.fromkeys([*wanted, *written]) if self.path(case.name, output).exists()]
        foreign = [output for output in existing if fingerprint(self.path(case.name, output)) != written.get(output)]
        if record and record.origin == origin and all(output in existing and output in written for output in wanted):
            if LABEL_MAP in foreign:
                warn(f"{label_map} was edited after we wrote it, and is kept. Give --overwrite to replace it.")
            return True
        way_out = "Give another --out, or --overwrite to replace it."
        if foreign:
            raise InputError(f"{self.path(case.name, foreign[0])} was edited, or not written by us. {way_out}")
        if record and existing:
            if record.source != str(case.image) and record.origin.scan != origin.scan:
                raise InputError(f"{label_map} belongs to another scan, {record.source}. {way_out}")
            if record.origin != origin:
                warn(f"{label_map} came from another run, route or version of its scan, and is made again.")
        return False

    def write(self, record: ScanRecord, images: Mapping[str, Writer]) -> None:
        """The record goes down before the images appear, so after a crash none of ours looks like the user's."""
        earlier = self.record(record.name)
        before = earlier.files if earlier else {}
        kept = before if earlier and earlier.origin == record.origin else {}
        with ExitStack() as stack:
            files = {}
            for output, save in images.items():
                temporary = stack.enter_context(replacing(self.path(record.name, output)))
                save(temporary)
                files[output] = fingerprint(temporary)
            stale = before.keys() - kept.keys()
            for output in {*images, *stale}:
                self.path(record.name, output).unlink(missing_ok=True)
            self.update(replace(record, files=kept | files))

    def update(self, record: ScanRecord) -> None:
        write_json(self._own / "scans" / f"{record.name}.json", asdict(record))
        (self._own / "failed" / f"{record.name}.json").unlink(missing_ok=True)

    def fail(self, case: Case, error: InputError) -> None:
        write_json(self._own / "failed" / f"{case.name}.json", asdict(Failure(case.name, str(case.image), str(error))))

    def lock(self) -> filelock.BaseFileLock:
        """Shards take turns to rebuild the tables, so the last to finish leaves them whole."""
        return filelock.FileLock(self._own / "tables.lock")

    def write_tables(self) -> None:
        records = list(self.records())
        structures = list(dict.fromkeys(name for record in records for name in record.volumes))
        volumes = [[record.name, *(record.volumes.get(name, "") for name in structures)] for record in records]
        write_csv(self.folder / "volumes.csv", [["scan", *structures], *volumes])
        rows = [{"scan": one.name, **one.qc, "file": one.source, "warnings": " ".join(one.warnings)} for one in records]
        for failure in self.failures():
            reason = f"not segmented: {failure.error}"
            rows.append({"scan": failure.name, "quality": 0.0, "flag": 1, "reason": reason, "file": failure.source})
        columns = ["scan", "quality", "flag", "reason", *(name for name in SIGNALS if name != "found"), "file"]
        columns += ["found", "warnings"]  # Programs may count on the places of the others.
        write_csv(self.folder / "qc.csv", [columns, *([row.get(column, "") for column in columns] for row in rows)])
