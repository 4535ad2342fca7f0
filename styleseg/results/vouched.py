"""The voxels of a scan that a person has vouched for. They are recorded once, and outlast every later prediction."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from data_util.console import counted
from data_util.errors import InputError
from data_util.files.atomic import replacing
from data_util.labels.changes import in_slices
from data_util.volume import Volume, split

UNVOUCHED = -1


@dataclass(frozen=True)
class Seen:
    """A file of the user's as it was last read: its hash and its ids."""

    hash: str
    ids: np.ndarray


@dataclass(frozen=True)
class Correction:
    """`ids` is on the scan's grid, in RAS order, and UNVOUCHED where nobody has looked. `seen` is by file."""

    ids: np.ndarray
    seen: dict[str, Seen] = field(default_factory=dict)

    @property
    def known(self) -> np.ndarray:
        return self.ids != UNVOUCHED

    def over(self, ids: np.ndarray) -> np.ndarray:
        """Other ids, such as a prediction's, with these in their place."""
        return np.where(self.known, self.ids, ids)

    @property
    def extent(self) -> str:
        if self.known.all():
            return "the whole scan"
        if self.ids.ndim == 4:
            frames = [(number, Correction(ids)) for number, ids in enumerate(split(self.ids), start=1)]
            return "; ".join(f"in frame {number}, {one.extent}" for number, one in frames if one.known.any())
        whole = [
            (axis, int(at)) for axis in range(3) for at in np.flatnonzero(np.moveaxis(self.known, axis, 0).all((1, 2)))
        ]
        if not np.array_equal(in_slices(whole, self.ids.shape), self.known):
            return "the part that is labelled"
        return f"the {counted(len(whole), 'slice')} that you changed"

    def save(self, path: Path, scan: Volume) -> None:
        """In the scan's stored order, which no --orientation changes."""
        arrays = [scan.stored(one) for one in (self.ids, *(seen.ids for seen in self.seen.values()))]
        with replacing(path) as temporary:
            np.savez_compressed(temporary, *arrays, seen=json.dumps({k: one.hash for k, one in self.seen.items()}))

    @classmethod
    def load(cls, path: Path, scan: Volume) -> "Correction":
        try:
            with np.load(path) as saved:
                hashes = json.loads(str(saved["seen"]))
                ids, *others = (scan.in_ras(saved[f"arr_{at}"]) for at in range(len(hashes) + 1))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}, the record of a correction, is damaged. Put it back from a copy.") from error
        if ids.shape != scan.data.shape:
            raise InputError(f"{scan.source} has changed since it was corrected. Put it back, or give another --out.")
        return cls(ids, {name: Seen(hashes[name], one) for name, one in zip(hashes, others, strict=True)})
