"""What run.json holds. Only this module knows its JSON, and what older releases left out of it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from data_util.datasets.case import Case
from data_util.errors import InputError
from data_util.files.atomic import write_json
from data_util.files.text import read_json
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Handling, Space
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.run.settings import OLDER_RUNS, Settings

FORMAT = 2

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
        scaled = Scaled(atlas.astype(np.float32), self.atlas_affine, self.atlas_masked)
        return Space(scaled, self.shape, self.matrix, self.n4, self.handling)


@dataclass(frozen=True)
class Outcome:
    """What training leaves. `id` names the weights, and `models` gives each saved model's number of parameters.

    `typical` holds each quality signal's median and deviation over the training scans.
    """

    id: str
    models: dict[str, int]
    typical: dict[str, list[float]]
    seconds: float


@dataclass(frozen=True)
class Ancestor:
    """A run from whose weights a later one started."""

    id: str
    folder: str


@dataclass(frozen=True)
class Record:
    """`fingerprints` has a hash for each file that training reads. `outcome` is None until training ends.

    `published` names the papers' results that belong beside this run's. `given` names the settings
    that the user chose, where the run recorded that. `ancestry` starts with the run that began from nothing.
    """

    settings: Settings
    one_shot: bool
    orientation: str | None
    published: str | None
    table: LabelTable
    geometry: Geometry
    split: Split
    versions: dict[str, str]
    fingerprints: dict[str, str]
    given: tuple[str, ...] = ()
    ancestry: tuple[Ancestor, ...] = ()
    outcome: Outcome | None = None

    @property
    def labels_seen(self) -> int:
        """How many scans' labels training has read, whole or in part."""
        read = [case for case in self.split.train if case.labels and str(case.labels) in self.fingerprints]
        return len(self.split.atlases) + len(read) + len(self.split.extra)

    def run_id(self, weights: list[np.ndarray]) -> str:
        """Changes with anything that could change a prediction."""
        digest = hashlib.sha256(json.dumps([_geometry_json(self.geometry), _table_json(self.table)]).encode())
        for array in weights:
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def cache_key(self, case: Case) -> str:
        """Changes with anything that could change a case in the working space."""
        space = [_geometry_json(self.geometry), _table_json(self.table), self.orientation]
        atlas = self.fingerprints[str(self.split.atlases[0].image)]
        own = [self.fingerprints.get(str(path)) for path in case.files]
        return hashlib.sha256(json.dumps([[space, atlas], own]).encode()).hexdigest()[:24]


def write_record(path: Path, record: Record) -> None:
    split = record.split
    parts = {"atlases": split.atlases, "train": split.train, "test": split.test, "patients": split.extra}
    content = {
        "format": FORMAT,
        "finished": record.outcome is not None,
        "settings": asdict(record.settings),
        "given": record.given,
        "one_shot": record.one_shot,
        "labels_seen": record.labels_seen,
        "ancestry": [asdict(ancestor) for ancestor in record.ancestry],
        "orientation": record.orientation,
        "published": record.published,
        "labels": _table_json(record.table),
        "space": _geometry_json(record.geometry),
        "split": {part: [_case_json(case) for case in cases] for part, cases in parts.items()},
        "versions": record.versions,
        "fingerprints": record.fingerprints,
    }
    write_json(path, content | (asdict(record.outcome) if record.outcome else {}))


def read_record(path: Path) -> Record:
    """Raises KeyError, TypeError or ValueError if the file is damaged."""
    saved = read_json(path)
    version = saved.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path.parent} is in format {version}, and this release reads up to {FORMAT}. Upgrade StyleSeg."
        )
    parts = [saved["split"][part] for part in ("atlases", "train", "test", "patients")]
    outcome = None
    if saved["finished"]:
        outcome = Outcome(saved["id"], saved["models"], saved["typical"], saved["seconds"])
    return Record(
        settings=_settings(saved["settings"]),
        one_shot=saved["one_shot"],
        orientation=saved["orientation"],
        published=saved["published"],
        table=_table(saved["labels"]),
        geometry=_geometry(saved["space"]),
        split=Split(*([_case(case) for case in cases] for cases in parts)),
        versions=saved["versions"],
        fingerprints=saved["fingerprints"],
        given=tuple(saved.get("given", ())),
        ancestry=tuple(Ancestor(**ancestor) for ancestor in saved.get("ancestry", ())),
        outcome=outcome,
    )


def _settings(saved: Mapping[str, Any]) -> Settings:
    """A setting that is newer than the run gets the value it had in effect then, never today's default."""
    values = {}
    for setting in fields(Settings):
        value = saved[setting.name] if setting.name in saved else setting.metadata[OLDER_RUNS]
        values[setting.name] = _tupled(value)
    return Settings(**values)


def _case_json(case: Case) -> Json:
    labels = str(case.labels) if case.labels else None
    second_channel = str(case.channels[0]) if case.channels else None
    return {"name": case.name, "image": str(case.image), "labels": labels, "flair": second_channel}


def _case(saved: Json) -> Case:
    labels = Path(saved["labels"]) if saved["labels"] else None
    channels = (Path(saved["flair"]),) if saved["flair"] else ()
    return Case(saved["name"], Path(saved["image"]), labels, channels)


def _table_json(table: LabelTable) -> Json:
    merge = {"ids": sorted(table.merge.ids.items()), "otherwise": table.merge.otherwise}
    saved = {"ids": table.ids, "names": table.names, "opposite": table.opposite, "merge": merge}
    newer = {
        "lone": table.lone,
        "drawn": sorted(table.drawn.items()),
        "ignore": table.ignore,
        "shades": sorted(table.shades.items()),
    }
    return saved | {name: value for name, value in newer.items() if value}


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
    # Left out where it is as in format 1, so that such a run keeps its id and its cache.
    return saved if geometry.handling == Handling() else saved | {"handling": asdict(geometry.handling)}


def _geometry(saved: Json) -> Geometry:
    atlas = saved["atlas"]
    handling = Handling(**{name: _tupled(value) for name, value in saved.get("handling", {}).items()})
    matrix, affine = np.array(saved["matrix"]), np.array(atlas["affine"])
    in_itk = np.array(atlas["in_itk"]) if "in_itk" in atlas else None
    return Geometry(tuple(saved["shape"]), matrix, saved["n4"], affine, atlas["masked"], handling, in_itk)


def _tupled(value: Any) -> Any:
    """JSON has lists where the records have tuples."""
    return tuple(value) if isinstance(value, list) else value
