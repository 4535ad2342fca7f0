"""A folder of predictions. It keeps a record a scan, so it knows what is done, and what is not ours to replace."""

import json
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import EXTRAS
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, noted, warn
from data_util.files.atomic import replacing, write_json
from data_util.files.text import write_csv
from data_util.formats.label_maps import read_labels
from styleseg.results.quality import SIGNALS
from styleseg.results.review import correct_first
from styleseg.scoring.summary import Row

LABEL_MAP = ""  # among a scan's outputs; the others are named for their subfolders
EDITABLE = (LABEL_MAP, "slicer", "dicom-seg", "rtstruct")
# Programs may count on these places, so a new column goes last.
QC_COLUMNS = (
    "scan", "quality", "flag", "reason", "alignment", "coverage", "excess", "agreement", "certainty",
    "lesion_certainty", "mirror_error", "volume_deviation", "file", "found", "turned", "warnings", "correct_first",
)  # fmt: skip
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
    `look` is a thumbnail of the scan in the working space. `slices` numbers those that the report can show.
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
    look: list[float] = field(default_factory=list)
    slices: list[int] = field(default_factory=list)

    @property
    def is_corrected(self) -> bool:
        return self.counted is not None and self.counted not in self.files.values()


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

    def original(self, name: str) -> Path:
        """A copy of the label map as it was predicted, against which a correction shows what was changed."""
        return self._own / "originals" / f"{name}.nii.gz"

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

    def edited(self, name: str) -> list[Path]:
        """The scan's label map, and its copies in other formats, that have been saved again since we wrote them."""
        record = self.record(name)
        written = (
            {self.path(name, output): hashed for output, hashed in record.files.items() if output in EDITABLE}
            if record
            else {}
        )
        return [path for path, hashed in written.items() if path.exists() and file_hash(path) != hashed]

    def is_done(self, case: Case, origin: Origin, extras: list[str], ancestors: Collection[str] = ()) -> bool:
        """Whether the outputs of `origin` exist. Raises if making them would lose work.

        A run follows its `ancestors`: it replaces their results without a word, and keeps their corrections.
        """
        record, label_map = self.record(case.name), self.path(case.name)
        written = record.files if record else {}
        wanted = [LABEL_MAP, *extras]
        existing = [output for output in dict.fromkeys([*wanted, *written]) if self.path(case.name, output).exists()]
        foreign = [output for output in existing if file_hash(self.path(case.name, output)) != written.get(output)]
        if LABEL_MAP in foreign and LABEL_MAP in written and self._is_as_predicted(case.name, origin.orientation):
            foreign.remove(LABEL_MAP)  # A viewer has only saved it again.
        corrected = [self.path(case.name, output) for output in foreign if output in EDITABLE and output in written]
        follows = record is not None and record.origin.run in ancestors and record.origin.scan == origin.scan
        whole = record and record.origin == origin and all(one in existing and one in written for one in wanted)
        if whole or (follows and corrected):
            for path in corrected:
                warn(f"{path} was edited after we wrote it, and is kept. Give --overwrite to replace it.")
            return True
        way_out = "Give another --out, or --overwrite to replace it."
        if foreign:
            raise InputError(f"{self.path(case.name, foreign[0])} was edited, or not written by us. {way_out}")
        if record and existing:
            if record.source != str(case.image) and record.origin.scan != origin.scan:
                raise InputError(f"{label_map} belongs to another scan, {record.source}. {way_out}")
            if record.origin != origin and not follows:
                warn(f"{label_map} came from another run, route or version of its scan, and is made again.")
        return False

    def _is_as_predicted(self, name: str, orientation: str | None) -> bool:
        try:
            with noted(quiet=True):
                original = read_labels(self.original(name), orientation)
                return np.array_equal(original.data, read_labels(self.path(name), orientation, original).data)
        except InputError:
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
                files[output] = file_hash(temporary)
                if output == LABEL_MAP:
                    shutil.copyfile(temporary, stack.enter_context(replacing(self.original(record.name))))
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

    @staticmethod
    def to_correct(records: Sequence[ScanRecord]) -> list[int]:
        """The indices of the scans to correct first, of those that have not been corrected."""
        waiting = [index for index, record in enumerate(records) if not record.is_corrected]
        chosen = correct_first([(records[i].qc["quality"], records[i].look, records[i].volumes) for i in waiting])
        return [waiting[index] for index in chosen]

    def write_tables(self) -> None:
        records = list(self.records())
        structures = list(dict.fromkeys(name for record in records for name in record.volumes))
        volumes = [[record.name, *(record.volumes.get(name, "") for name in structures)] for record in records]
        write_csv(self.folder / "volumes.csv", [["scan", *structures], *volumes])
        rows = [{"scan": one.name, **one.qc, "file": one.source, "warnings": " ".join(one.warnings)} for one in records]
        for rank, index in enumerate(self.to_correct(records), start=1):
            rows[index]["correct_first"] = rank
        for failure in self.failures():
            reason = f"not segmented: {failure.error}"
            rows.append({"scan": failure.name, "quality": 0.0, "flag": 1, "reason": reason, "file": failure.source})
        columns = [*QC_COLUMNS, *(name for name in SIGNALS if name not in QC_COLUMNS)]
        write_csv(self.folder / "qc.csv", [columns, *([row.get(column, "") for column in columns] for row in rows)])
