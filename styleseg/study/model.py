"""What the record holds. A field that ends in `file` names an array in the store, and that array never changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from data_util.datasets.case import Case, file_hash
from data_util.datasets.participants import Participants
from data_util.errors import InputError
from data_util.labels.merge import Merge
from data_util.labels.regions import Regions, with_totals
from data_util.labels.table import LabelTable
from data_util.volume import Segment
from styleseg.analysis.design import Question

RIGHT, LEFT_OUT = "right", "left out"  # a reviewer's marks
LABEL_MAP = ""  # among a scan's outputs. The others are named for their subfolders

Row = dict[str, Any]
Structures = dict[int, str]  # the name of each id
Slice = tuple[int, int, int]  # its frame, its axis in RAS order, and its index


def stamp_of(path: Path) -> tuple[int, int] | None:
    """A file's size and time, or None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Source:
    """Where a scan's files lie, and under which name. `channels` and `lead` are as in `Case`.

    `hashes` are the files', and `stamp` spares hashing the first again. `axes` is that file's nibabel orientation.
    """

    name: str
    image: str
    channels: list[str | None]
    lead: int
    hashes: list[str]
    stamp: tuple[int, int] | None = None
    axes: list[list[float]] | None = None

    @property
    def case(self) -> Case:
        channels = tuple(Path(path) if path else None for path in self.channels)
        return Case(self.name, Path(self.image), None, channels, self.lead)

    @property
    def is_intact(self) -> bool:
        """Whether the file is still there, and still holds this scan."""
        if (stamp := stamp_of(Path(self.image))) is None:
            return False
        try:
            return stamp == self.stamp or file_hash(Path(self.image)) == self.hashes[0]
        except InputError:
            return False


@dataclass(frozen=True)
class Prediction:
    """One run's labels for one scan. `further` are the hashes of the further contrasts that it was made from.

    `quality` has a row of qc.csv for each frame. `notes` are doubts that stand beside every measurement.
    `appearance` is a thumbnail of the scan in the working space. `previous_file` holds the prediction that this one
    replaced, and `overlap` is their Dice.
    """

    file: str
    run: str
    run_folder: str
    route: str
    orientation: str | None
    further: list[str]
    structures: Structures
    quality: list[Row]
    folded: float | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    appearance: list[float] = field(default_factory=list)
    contrast: str = ""
    previous_file: str | None = None
    overlap: float | None = None

    @property
    def run_name(self) -> str:
        """A folder may have held several runs in turn."""
        return f"{self.run_folder} ({self.run})"

    @property
    def worst(self) -> Row:
        """A series is as good as its worst frame."""
        return min(self.quality, key=lambda row: (-row["flag"], row["quality"]))


@dataclass(frozen=True)
class Reviewed:
    """Labels that a person has looked at. They were made, or later accepted, under the predictions of these `runs`."""

    file: str
    structures: Structures
    runs: list[str]
    slices: list[Slice] = field(default_factory=list)


@dataclass(frozen=True)
class Version:
    """Labels that a viewer may still have open: those in `file`, under any correction. A user `saved_as` that path."""

    file: str
    correction_file: str | None = None
    saved_as: str = ""


@dataclass(frozen=True)
class Output:
    """A file that was derived for the scan `name`. If it `is_users`, the user saved it, with the very same labels."""

    name: str
    kind: str
    made_from: str
    hash: str
    is_users: bool = False


@dataclass(frozen=True)
class Measured:
    """Rows for each structure of each frame. `extent` says in words how much was reviewed.

    `slices` numbers those that the report can show.
    """

    made_from: str
    rows: list[Row]
    extent: str = ""
    slices: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Map:
    """Another image of the same patient, such as PET. It `is_disputed` if another scan has taken its scan's name."""

    path: str
    hash: str
    measured: Measured | None = None
    is_disputed: bool = False


@dataclass(frozen=True)
class Scan:
    """All that is known of one scan. Its arrays are stored with its `axes`, whatever the order of a later file.

    The first of its `sources` names it, and any others are copies. Without any, it has been removed from the study.
    It `is_missing` once its file has been deleted from a folder of scans. `shown` is the index of the current
    prediction. `approved` holds the labels that were marked as right, and `withdrawn_file` the voxels whose review was
    taken back. `edits` has the hash of each user's file as it was last read, and `ignored` those of label maps that
    were there before the first prediction. `problem` says why a user's file cannot be read. `outputs` is by path.
    """

    identity: str
    axes: list[list[float]] | None = None
    sources: list[Source] = field(default_factory=list)
    is_missing: bool = False
    predictions: list[Prediction] = field(default_factory=list)
    shown: int | None = None
    correction: Reviewed | None = None
    approved: Reviewed | None = None
    is_left_out: bool = False
    withdrawn_file: str | None = None
    versions: list[Version] = field(default_factory=list)
    edits: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: str = ""
    maps: list[Map] = field(default_factory=list)
    outputs: dict[str, Output] = field(default_factory=dict)
    measured: Measured | None = None
    scores: dict[str, Measured] = field(default_factory=dict)  # eval's, by the id of the run

    @property
    def name(self) -> str:
        return self.sources[0].name

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    @property
    def is_predicted(self) -> bool:
        return bool(self.sources) and self.shown is not None

    @property
    def prediction(self) -> Prediction:
        assert self.shown is not None
        return self.predictions[self.shown]

    @property
    def is_series(self) -> bool:
        return len(self.prediction.quality) > 1

    @property
    def reviewed(self) -> Reviewed | None:
        """What overrules the prediction."""
        return self.approved or self.correction

    @property
    def mark(self) -> str:
        """A scan is no longer right once its prediction has a structure that the reviewer never saw."""
        if self.is_left_out:
            return LEFT_OUT
        if self.approved is None or self.shown is None:
            return ""
        seen = set(counterparts(self.approved.structures, self.prediction.structures).values())
        return RIGHT if seen >= set(self.prediction.structures) else ""

    @property
    def version(self) -> str:
        """Names the current labels."""
        return f"{self.shown} {self.prediction.file} {self.reviewed.file if self.reviewed else ''}"

    @property
    def files(self) -> set[str]:
        """Those in the store that it needs."""
        named = [self.withdrawn_file, *(one.file for one in (self.correction, self.approved) if one)]
        named += [file for one in self.predictions for file in (one.file, one.previous_file)]
        named += [file for one in self.versions for file in (one.file, one.correction_file)]
        return set(filter(None, named))


def counterparts(old: Structures, new: Structures) -> dict[int, int]:
    """The new id of each old one. A structure is known by its name or, if it was renamed, by its id."""
    by_name = {name: id_ for id_, name in new.items()}
    found = {id_: by_name[name] for id_, name in old.items() if name in by_name}
    return {id_: id_ for id_ in old if id_ in new and id_ not in found.values()} | found


@dataclass(frozen=True)
class Failure:
    """A file that could not be segmented. It may have no voxels to be known by, so it is known by its name."""

    name: str
    image: str
    error: str
    is_left_out: bool = False
    stamp: tuple[int, int] | None = None


@dataclass(frozen=True)
class AtlasFiles:
    """An atlas as a run read it: the `hash` of its file of labels, and digests of that file's `voxels` and `names`."""

    image: str
    labels: str
    frame: int | None
    hash: str
    voxels: str = ""
    names: str = ""
    image_hash: str = ""


@dataclass(frozen=True)
class RunSummary:
    """What the outputs say of a run. They can then be made even if its folder has been moved or replaced.

    `learned` has the identity of each scan whose labels it has read. `ancestry` has the ids of the runs before it.
    `merge`, `otherwise`, `ignore`, `drawn`, `opposite` and `former` are as in its label table.
    """

    id: str
    folder: str
    segments: list[Segment]
    paragraph: str
    method: str = ""
    preset: str = ""
    labels_seen: int = 1
    one_shot: bool = True
    warning: str = ""
    caution: str = ""
    can_go_on: bool = False
    ancestry: list[str] = field(default_factory=list)
    learned: list[str] = field(default_factory=list)
    atlases: list[AtlasFiles] = field(default_factory=list)
    orientation: str | None = None
    merge: dict[int, int] = field(default_factory=dict)
    otherwise: int | None = None
    ignore: int | None = None
    drawn: Structures = field(default_factory=dict)
    opposite: tuple[int, ...] | None = None
    former: Structures = field(default_factory=dict)

    def renamed(self, new: Mapping[str, Segment]) -> "RunSummary":
        """`new` is by each structure's name in training."""
        segments = [new[one.name] if one.name in new and new[one.name].id == one.id else one for one in self.segments]
        former = {old.id: old.name for old, now in zip(self.segments, segments, strict=True) if old.name != now.name}
        return replace(self, segments=segments, former=former)

    @property
    def table(self) -> LabelTable:
        return LabelTable(
            ids=(0, *(one.id for one in self.segments)),
            names=("background", *(one.name for one in self.segments)),
            merge=Merge(self.merge, self.otherwise),
            ignore=self.ignore,
            drawn=self.drawn,
            opposite=self.opposite,
            former=self.former,
            shades={one.id: one.colour for one in self.segments if one.colour},
        )


@dataclass(frozen=True)
class Requests:
    """What has been asked of a study, which holds until it is taken back. `folder` is where the study last lay.

    `run` is the id of the run that was last chosen. `expected` has the file of each scan that was given, by name.
    `folders` are the folders of scans that the last command was given: a scan that is deleted there no longer counts.
    `participants` is a copy of any `participants_file`. `totals` are the words of --regions, and `renamed` is as for
    `RunSummary.renamed`.
    """

    format: int
    folder: str
    run: str = ""
    inputs: list[str] = field(default_factory=list)
    expected: dict[str, str] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    save: list[str] = field(default_factory=list)
    maps: list[str] = field(default_factory=list)
    bids: list[str] = field(default_factory=list)
    participants: Participants | None = None
    participants_file: str = ""
    question: Question | None = None
    regions: Regions = field(default_factory=dict)
    totals: list[str] = field(default_factory=list)
    renamed: dict[str, Segment] = field(default_factory=dict)

    def regions_of(self, table: LabelTable) -> Regions:
        return with_totals(self.regions, self.totals, table.names_by_id, table.pairs)
