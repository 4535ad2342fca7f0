"""Labels as the viewer holds them: a byte a voxel, which counts into a table of structures."""

import base64
import gzip
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from data_util.errors import InputError
from data_util.labels.between import interpolated
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from data_util.volume import Segment, Volume
from styleseg.study.drawings import Filled

MOST_STRUCTURES, LARGEST_ID = 255, 999_999_999
Json = dict[str, Any]


@dataclass(frozen=True)
class Drawing:
    """`indices`, (x, y, z) in RAS order, is 0 for the background and k for the kth of the `structures`.

    In an atlas, `filled` has the slices of each structure that nobody drew. In a correction, `reviewed` has the axis
    and the index of each slice that was drawn on, or is None if the sender does not say.
    """

    indices: np.ndarray
    structures: tuple[Segment, ...]
    filled: Sequence[Filled] = ()
    reviewed: Sequence[tuple[int, int]] | None = None

    @classmethod
    def of(cls, ids: np.ndarray, structures: Sequence[Segment]) -> "Drawing":
        if len(structures) > MOST_STRUCTURES:
            raise InputError(
                f"these labels have {len(structures)} structures, and the workbench draws up to {MOST_STRUCTURES}. "
                "Edit them in 3D Slicer or ITK-SNAP, and use the commands."
            )
        indices = Merge({one.id: index for index, one in enumerate(structures, start=1)}, 0)(ids)
        return cls(indices.astype(np.uint8), tuple(structures))

    @classmethod
    def of_labels(cls, labels: Volume) -> "Drawing":
        """With the names and colours of its file, or else those that training would give."""
        names = {one.id: one.name for one in labels.segments if one.name}
        table = LabelTable.of({*np.unique(labels.data).tolist(), *(one.id for one in labels.segments)}, names, Merge())
        colours = {one.id: one.colour for one in labels.segments}
        return cls.of(
            labels.data, [Segment(one.id, one.name, colours.get(one.id) or one.colour) for one in table.segments]
        )

    @property
    def ids(self) -> np.ndarray:
        return LabelTable((0, *(one.id for one in self.structures)), ()).to_ids(self.indices)

    def to_json(self) -> Json:
        structures = [
            {"id": one.id, "name": one.name, "colour": f"#{bytes(one.colour or ()).hex()}"} for one in self.structures
        ]
        packed = gzip.compress(self.indices.tobytes(order="F"), 1)
        slices = {"filled": self.filled, "reviewed": self.reviewed}
        return {"structures": structures, "voxels": base64.b64encode(packed).decode(), **slices}

    def filled_in(self, scan: Volume, axis: int) -> "Drawing":
        """With each structure filled between its drawn slices along `axis`. An earlier fill is made again."""
        drawn, numbers = np.array(self.indices), {one.id: at for at, one in enumerate(self.structures, start=1)}
        for id_, along, index in self.filled:
            plane = np.moveaxis(drawn, along, 0)[index]
            plane[plane == numbers.get(id_, 0)] = 0
        whole = interpolated(drawn, scan.data, axis, scan.spacing)
        new = np.moveaxis(np.where(drawn == 0, whole, 0), axis, 0)
        filled = [
            (self.structures[number - 1].id, axis, index)
            for index, plane in enumerate(new)
            for number in np.unique(plane[plane > 0]).tolist()
        ]
        return replace(self, indices=whole, filled=filled)

    @classmethod
    def from_json(cls, sent: Json, shape: tuple[int, ...]) -> "Drawing":
        try:
            structures = tuple(map(_structure, sent["structures"]))
            unpacked = zlib.decompressobj(wbits=31).decompress(
                base64.b64decode(sent["voxels"]), int(np.prod(shape)) + 1
            )
            indices = np.frombuffer(unpacked, np.uint8).reshape(shape, order="F")
            filled = [(int(id_), *_slice(where, shape)) for id_, *where in sent.get("filled", ())]
            reviewed = None if sent.get("reviewed") is None else [_slice(one, shape) for one in sent["reviewed"]]
        except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
            raise InputError("the drawing does not fit its scan. Reload the page.") from error
        distinct = min(len({one.id for one in structures}), len({one.name for one in structures}))
        if indices.max() > len(structures) or distinct < len(structures):
            raise InputError("each structure needs an id and a name of its own. Change those that are the same.")
        return cls(indices, structures, filled, reviewed)


def _slice(sent: Sequence[int], shape: tuple[int, ...]) -> tuple[int, int]:
    axis, index = map(int, sent)
    if not (0 <= axis < 3 and 0 <= index < shape[axis]):
        raise ValueError(sent)
    return axis, index


def _structure(sent: Json) -> Segment:
    id_, name, (red, green, blue) = int(sent["id"]), " ".join(sent["name"].split()), bytes.fromhex(sent["colour"][1:])
    if not 0 < id_ <= LARGEST_ID:
        raise ValueError(id_)
    # A name that was made up from an id stands for that id, so it must follow it.
    return Segment(id_, f"label {id_}" if re.fullmatch(r"(label \d+)?", name) else name, (red, green, blue))
