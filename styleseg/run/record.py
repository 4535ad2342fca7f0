"""What run.json holds. Only this module and the migrations know its JSON."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.files.atomic import write_json
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Handling, Space
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from data_util.volume import Volume, split
from styleseg.run.migrations import FORMAT, upgraded
from styleseg.run.plan import Decision, Fingerprint
from styleseg.run.settings import Settings

Json = dict[str, Any]


@dataclass(frozen=True)
class Split:
    """`train` holds the scans besides the atlases; in a one-shot method their labels are never opened.

    `extra` is a second labelled set, for a method that learns from one. The last atlases may be
    `corrected` scans, which have no file of labels: the run keeps its own copy.
    """

    atlases: list[Case]
    train: list[Case]
    test: list[Case]
    extra: list[Case]

    @property
    def corrected(self) -> list[Case]:
        return [case for case in self.atlases if case.labels is None]

    @property
    def everyone(self) -> list[Case]:
        return [*self.atlases, *self.train, *self.test, *self.extra]


@dataclass(frozen=True)
class Geometry:
    """A `Space` without the atlas's voxels, which have a file of their own.

    `atlas_in_itk` is the affine that ITK gives the atlas, if that is another.
    """

    shape: tuple[int, ...]
    matrix: np.ndarray
    n4: bool
    atlas_affine: np.ndarray
    atlas_masked: bool
    handling: Handling
    atlas_in_itk: np.ndarray | None = None

    @classmethod
    def of(cls, space: Space, atlas: Volume) -> "Geometry":
        in_itk = None if np.allclose(atlas.itk_affine, atlas.affine, atol=1e-3) else atlas.itk_affine
        return cls(space.shape, space.matrix, space.n4, atlas.affine, bool(space.atlas.masked), space.handling, in_itk)

    def around(self, atlas: np.ndarray) -> Space:
        """`atlas` is (x, y, z), or (x, y, z, contrasts)."""
        first, *further = (Scaled(one.astype(np.float32), self.atlas_affine, self.atlas_masked) for one in split(atlas))
        scaled = replace(first, further=tuple(further))
        return Space(scaled, self.shape, self.matrix, self.n4, self.handling)


@dataclass(frozen=True)
class Verdict:
    """`fault` says why a run has probably failed, if so, and what to try. It `is_general` if it spoils all scans.

    The `odd` structures have usual volumes far from the atlas's. `caution` names them, and any that the U-Net doubts.
    """

    evidence: dict[str, float]
    fault: str
    is_general: bool
    odd: tuple[str, ...] = ()
    caution: str = ""

    @property
    def finding(self) -> str:
        if self.fault:
            return "probably failed"
        return "some structures are doubtful" if self.caution else "no sign of failure"


@dataclass(frozen=True)
class Outcome:
    """What training leaves. `id` names the weights, and `models` gives each saved model's number of parameters.

    `typical` holds each quality signal's median and deviation over the training scans.
    """

    id: str
    models: dict[str, int]
    typical: dict[str, list[float]]
    seconds: float
    verdict: Verdict | None = None


@dataclass(frozen=True)
class Ancestor:
    """A run from whose weights a later one started."""

    id: str
    folder: str


@dataclass(frozen=True)
class CorrectionSource:
    """The `orientation` under which a corrected scan was predicted, and the hash of each file that corrects it."""

    orientation: str | None
    files: dict[str, str]


@dataclass(frozen=True)
class Record:
    """`hashes` has a hash for each file that training reads. `outcome` is None until training ends.

    `published` names the papers' results that belong beside this run's. `given` names the settings
    that the user chose. `ancestry` starts with the run that began from nothing. `format` is that in which it was read.
    """

    settings: Settings
    one_shot: bool
    orientation: str | None
    published: str | None
    table: LabelTable
    geometry: Geometry
    split: Split
    versions: dict[str, str]
    hashes: dict[str, str]
    fingerprint: Fingerprint | None
    plan: tuple[Decision, ...]
    given: tuple[str, ...] = ()
    ancestry: tuple[Ancestor, ...] = ()
    corrections: dict[str, CorrectionSource] = field(default_factory=dict)  # by the case's key
    outcome: Outcome | None = None
    format: int = FORMAT  # that in which it was begun. It decides how the run predicts, so a later writing keeps it
    contrasts: Contrasts = Contrasts()
    labels_left_behind: int = 0  # labelled scans that it has learned from, and that were not packed with it
    learned: tuple[str, ...] = ()  # names each scan whose labels it or an ancestor has read. See learned.py
    atlas_digests: tuple[tuple[str, str], ...] = ()  # of the voxels and the names in each atlas's file of labels

    @property
    def labels_seen(self) -> int:
        """How many scans' labels training has read, whole or in part."""
        read = [case for case in self.split.train if case.labels and str(case.labels) in self.hashes]
        return len(self.split.atlases) + len(read) + len(self.split.extra) + self.labels_left_behind

    def run_id(self, weights: list[np.ndarray]) -> str:
        """Changes with anything that could change a prediction."""
        digest = hashlib.sha256(json.dumps([_geometry_json(self.geometry), _table_json(self.table)]).encode())
        for array in weights:
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def cache_key(self, case: Case) -> str:
        """Changes with anything that could change a case in the working space."""
        space = [_geometry_json(self.geometry), _table_json(self.table), self.orientation]
        atlas = self.hashes[str(self.split.atlases[0].image)]
        own = [self.hashes.get(str(path)) for path in case.files]
        own += [] if case.frame is None and not case.lead else [f"frame {case.frame}, contrast {case.lead}"]
        return hashlib.sha256(json.dumps([[space, atlas], own]).encode()).hexdigest()[:24]


def write_record(path: Path, record: Record) -> None:
    scans = record.split
    parts = {"atlases": scans.atlases, "train": scans.train, "test": scans.test, "patients": scans.extra}
    content = {
        "format": FORMAT,
        "begun_in": record.format,
        "finished": record.outcome is not None,
        "fingerprint": record.fingerprint and asdict(record.fingerprint),
        "plan": [asdict(decision) for decision in record.plan],
        "settings": record.settings.by_name(),
        "retired": record.settings.retired,
        "given": record.given,
        "one_shot": record.one_shot,
        "labels_seen": record.labels_seen,
        "ancestry": [asdict(ancestor) for ancestor in record.ancestry],
        "corrections": {path: asdict(source) for path, source in record.corrections.items()},
        "orientation": record.orientation,
        "published": record.published,
        "labels": _table_json(record.table),
        "space": _geometry_json(record.geometry),
        "split": {part: [_case_json(case) for case in cases] for part, cases in parts.items()},
        "versions": record.versions,
        "hashes": record.hashes,
        "contrasts": asdict(record.contrasts),
        "labels_left_behind": record.labels_left_behind,
        "learned": record.learned,
        "atlas_digests": record.atlas_digests,
    }
    write_json(path, content | (asdict(record.outcome) if record.outcome else {}))


def read_record(path: Path) -> Record:
    """Raises KeyError, TypeError or ValueError if the file is damaged."""
    saved = upgraded(json.loads(path.read_bytes()), path.parent)
    parts = [saved["split"][part] for part in ("atlases", "train", "test", "patients")]
    settings = {name: saved["settings"][name] for name in Settings().by_name()}
    return Record(
        settings=Settings(retired=saved["retired"]).changed(**_tupled(settings)),
        one_shot=saved["one_shot"],
        orientation=saved["orientation"],
        published=saved["published"],
        table=_table(saved["labels"]),
        geometry=_geometry(saved["space"]),
        split=Split(*([_case(case) for case in cases] for cases in parts)),
        versions=saved["versions"],
        hashes=saved["hashes"],
        fingerprint=saved["fingerprint"] and Fingerprint(**_tupled(saved["fingerprint"])),
        plan=tuple(Decision(**decision) for decision in saved["plan"]),
        given=tuple(saved["given"]),
        ancestry=tuple(Ancestor(**ancestor) for ancestor in saved["ancestry"]),
        outcome=_outcome(saved) if saved["finished"] else None,
        corrections={path: CorrectionSource(**source) for path, source in saved["corrections"].items()},
        format=saved.get("begun_in", saved["format"]),
        contrasts=Contrasts(**_tupled(saved.get("contrasts", {}))),
        labels_left_behind=saved.get("labels_left_behind", 0),
        learned=tuple(saved.get("learned", ())),
        atlas_digests=_as_tuple(saved.get("atlas_digests", [])),
    )


def _outcome(saved: Json) -> Outcome:
    verdict = saved["verdict"] and Verdict(**_tupled(saved["verdict"]))
    return Outcome(saved["id"], saved["models"], saved["typical"], saved["seconds"], verdict)


def _case_json(case: Case) -> Json:
    channels = [path and str(path) for path in case.channels]
    saved = {"name": case.name, "image": str(case.image), "labels": case.labels and str(case.labels)}
    saved |= {"flair": channels[0] if channels else None}
    return (
        saved
        | ({"channels": channels, "lead": case.lead} if channels else {})
        | ({} if case.frame is None else {"frame": case.frame})
    )


def _case(saved: Json) -> Case:
    labels = Path(saved["labels"]) if saved["labels"] else None
    channels = tuple(Path(path) if path else None for path in saved.get("channels", filter(None, [saved["flair"]])))
    return Case(saved["name"], Path(saved["image"]), labels, channels, saved.get("lead", 0), saved.get("frame"))


def _table_json(table: LabelTable) -> Json:
    merge = {"ids": sorted(table.merge.ids.items()), "otherwise": table.merge.otherwise}
    saved = {"ids": table.ids, "names": table.names, "opposite": table.opposite, "merge": merge}
    optional = {
        "lone": table.lone,
        "drawn": sorted(table.drawn.items()),
        "ignore": table.ignore,
        "shades": sorted(table.shades.items()),
    }
    return saved | {name: value for name, value in optional.items() if value}


def _table(saved: Json) -> LabelTable:
    merge = Merge(dict(saved["merge"]["ids"]), saved["merge"]["otherwise"])
    opposite = tuple(saved["opposite"]) if saved["opposite"] else None
    return LabelTable(
        ids=tuple(saved["ids"]),
        names=tuple(saved["names"]),
        opposite=opposite,
        merge=merge,
        lone=tuple(saved.get("lone", ())),
        drawn=dict(saved.get("drawn", ())),
        ignore=saved.get("ignore"),
        shades={id_: tuple(colour) for id_, colour in saved.get("shades", ())},
    )


def _geometry_json(geometry: Geometry) -> Json:
    atlas = {"affine": geometry.atlas_affine.tolist(), "masked": geometry.atlas_masked}
    if geometry.atlas_in_itk is not None:
        atlas["in_itk"] = geometry.atlas_in_itk.tolist()
    saved = {"shape": geometry.shape, "matrix": geometry.matrix.tolist(), "n4": geometry.n4, "atlas": atlas}
    return saved | {"handling": asdict(geometry.handling)}


def _geometry(saved: Json) -> Geometry:
    atlas = saved["atlas"]
    handling = Handling(**_tupled(saved["handling"]))
    matrix, affine = np.array(saved["matrix"]), np.array(atlas["affine"])
    in_itk = np.array(atlas["in_itk"]) if "in_itk" in atlas else None
    return Geometry(tuple(saved["shape"]), matrix, saved["n4"], affine, atlas["masked"], handling, in_itk)


def _tupled(saved: Json) -> Json:
    """JSON has lists where the records have tuples."""
    return {name: _as_tuple(value) for name, value in saved.items()}


def _as_tuple(value: Any) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
