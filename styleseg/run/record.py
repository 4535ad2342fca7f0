"""What run.json holds. Only this module and the migrations know its JSON."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.files.atomic import write_json
from data_util.formats.table import split_name
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Preprocessing, Space
from data_util.labels.table import LabelTable
from data_util.volume import same_affine, split
from styleseg.run.estimated import GOOD, OF_A_RUN, in_words
from styleseg.run.migrations import FORMAT, upgraded
from styleseg.run.plan import Decision, Fingerprint
from styleseg.run.settings import RULES, Settings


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
    preprocessing: Preprocessing
    atlas_in_itk: np.ndarray | None = None

    @classmethod
    def of(cls, space: Space, itk_affine: np.ndarray) -> "Geometry":
        in_itk = None if same_affine(itk_affine, space.atlas.affine) else itk_affine
        return cls(
            space.shape,
            space.matrix,
            space.n4,
            space.atlas.affine,
            bool(space.atlas.masked),
            space.preprocessing,
            in_itk,
        )

    def around(self, atlas: np.ndarray) -> Space:
        """`atlas` is (x, y, z), or (x, y, z, contrasts)."""
        first, *further = (Scaled(one.astype(np.float32), self.atlas_affine, self.atlas_masked) for one in split(atlas))
        scaled = replace(first, further=tuple(further))
        return Space(scaled, self.shape, self.matrix, self.n4, self.preprocessing)


@dataclass(frozen=True)
class Verdict:
    """`fault` says why a run has probably failed, if so, and what to try. It `is_general` if it spoils all scans.

    The `odd` structures have usual volumes far from the atlas's. `caution` names them, and any that the U-Net doubts.
    `estimate` is the mean Dice of the training scans, as estimated without true labels.
    """

    evidence: dict[str, float]
    fault: str
    is_general: bool
    odd: tuple[str, ...] = ()
    caution: str = ""
    estimate: float | None = None

    @property
    def finding(self) -> str:
        if self.fault:
            return "probably failed"
        if self.caution:
            return "some structures are doubtful"
        return "limited accuracy" if self.estimate is not None and self.estimate < GOOD else "no sign of failure"

    @property
    def about_estimate(self) -> str:
        """Empty for a failed run, whose U-Net may be certain of wrong labels."""
        if self.estimate is None or self.is_general:
            return ""
        return f"The mean Dice is estimated, without true labels, at {in_words(self.estimate, OF_A_RUN)}."


@dataclass(frozen=True)
class Outcome:
    """What training leaves. `id` names the weights, and `models` gives each saved model's number of parameters.

    `typical` holds each quality signal's median and deviation over the training scans. Training `was_cut_short` if its
    time budget allowed fewer steps than the plan has.
    """

    id: str
    models: dict[str, int]
    typical: dict[str, list[float]]
    seconds: float
    verdict: Verdict | None = None
    was_cut_short: bool = False


@dataclass(frozen=True)
class Ancestor:
    """A run from whose weights a later one started. `paragraph` describes its training, and its own ancestors'."""

    id: str
    folder: str
    paragraph: str = ""


@dataclass(frozen=True)
class CorrectionSource:
    """The `orientation` under which a corrected scan was predicted, and the hash of each file that corrects it."""

    orientation: str | None
    files: dict[str, str]


@dataclass(frozen=True)
class Record:
    """`hashes` has a hash for each file that training reads. `outcome` is None until training ends.

    `published` names the papers' results that belong beside this run's. `given` names the settings
    that the user chose. `ancestry` starts with the run that began from nothing.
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
    retired: dict[str, Any] = field(default_factory=dict)  # See migrations.py.
    contrasts: Contrasts = Contrasts()
    labels_left_behind: int = 0  # labelled scans that it has learned from, and that were not packed with it
    learned: tuple[str, ...] = ()  # names each scan whose labels it or an ancestor has read. See learned.py
    atlas_digests: tuple[tuple[str, str], ...] = ()  # of the voxels and the names in each atlas's file of labels
    bids_kind: str = ""  # in a packed model and its descendants: `like`, as it was while the scans had their names

    @property
    def like(self) -> str:
        """The name of a scan of the kind that this run segments, for choosing among a BIDS tree's images."""
        names = [split_name(case.image)[0] for case in self.split.train[:1]]
        return next((name for name in names if name.startswith("sub-")), self.bids_kind or self.split.atlases[0].name)

    @property
    def labels_seen(self) -> int:
        """How many scans' labels training has read, whole or in part."""
        read = [case for case in self.split.train if case.labels and str(case.labels) in self.hashes]
        return len(self.split.atlases) + len(read) + len(self.split.extra) + self.labels_left_behind

    def run_id(self, weights: list[np.ndarray]) -> str:
        """Changes with anything that could change a prediction."""
        digest = hashlib.sha256(json.dumps(_as_json([self.geometry, self.table])).encode())
        for array in weights:
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def cache_key(self, case: Case) -> str:
        """Changes with anything that could change a case in the working space."""
        space = _as_json([self.geometry, self.table, self.orientation])
        atlas = self.hashes[str(self.split.atlases[0].image)]
        own = [self.hashes.get(str(path)) for path in case.files]
        own += [] if case.frame is None and not case.lead else [f"frame {case.frame}, contrast {case.lead}"]
        return hashlib.sha256(json.dumps([[space, atlas], own]).encode()).hexdigest()[:24]


def _as_json(value: object) -> Any:
    return msgspec.to_builtins(value, enc_hook=lambda one: one.tolist() if hasattr(one, "tolist") else str(one))


def _from_json(kind: type, value: Any) -> Any:
    return np.array(value, float) if kind is np.ndarray else kind(value)


def write_record(path: Path, record: Record) -> None:
    content = _as_json(replace(record, format=FORMAT))
    content |= {"labels": content.pop("table"), "space": content.pop("geometry"), **(content.pop("outcome") or {})}
    content |= {"begun_in": record.format, "finished": record.outcome is not None, "labels_seen": record.labels_seen}
    write_json(path, content | {"settings": record.settings.by_name()})


def read_record(path: Path) -> Record:
    """Raises KeyError, TypeError or ValueError if the file is damaged."""
    saved = upgraded(json.loads(path.read_bytes()), path.parent)
    settings = {name: saved["settings"][name] for name in RULES}
    fields = {
        "settings": settings | dict.fromkeys(Settings().groups(), settings),  # Each group takes its own.
        "table": saved["labels"],
        "geometry": saved["space"],
        "outcome": saved if saved["finished"] else None,
        "format": saved["begun_in"],
    }
    return msgspec.convert(saved | fields, Record, strict=False, dec_hook=_from_json)
