"""The one label table: the user's ids and names, the dense classes, and the left-right pairs."""

import colorsys
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_util.files.atomic import write_text
from data_util.labels.matching import matched, name_key
from data_util.labels.merge import Merge
from data_util.volume import Colour, Segment, Volume


@dataclass(frozen=True)
class LabelTable:
    """Class k has the id `ids[k]` and the name `names[k]`. Class 0 is the background, with id 0.

    `opposite[k]` is the class that k becomes in a mirror; it is None unless the anatomy is symmetric.
    The `lone` classes of a symmetric anatomy are labelled on one side only.

    `drawn` names the ids as they were before the `merge`, and `ignore` is the id of voxels that nobody
    has labelled. `shades` has the colours that the user chose, and `former` the names before any renaming, by id.
    """

    ids: tuple[int, ...]
    names: tuple[str, ...]
    opposite: tuple[int, ...] | None = None
    merge: Merge = Merge()
    lone: tuple[int, ...] = ()
    drawn: Mapping[int, str] = field(default_factory=dict)
    ignore: int | None = None
    shades: Mapping[int, Colour] = field(default_factory=dict)
    former: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, ids: set[int], names: Mapping[int, str], merge: Merge) -> "LabelTable":
        ordered = sorted(ids - {0})
        chosen = [names.get(id_, f"label {id_}") for id_ in ordered]
        unique = [
            f"{name} ({id_})" if chosen.count(name) > 1 else name for id_, name in zip(ordered, chosen, strict=True)
        ]
        return cls((0, *ordered), ("background", *unique), merge=merge)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def dtype(self) -> np.dtype:
        """The smallest type that holds every class."""
        return np.min_scalar_type(len(self) - 1)

    @property
    def swap(self) -> tuple[int, ...] | None:
        """`opposite`, if any scan and its labels may be flipped. With a lone class, they may not."""
        return None if self.lone else self.opposite

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The ids of the structures that are each other's mirror images."""
        return [(self.ids[at], self.ids[other]) for at, other in enumerate(self.opposite or ()) if at < other]

    def with_present_names(self, labels: Volume) -> Volume:
        """A file may still call a structure by the name that it had before it was renamed."""
        now = {name_key(name): self.names_by_id[id_] for id_, name in self.former.items() if name_key(name)}
        if any(one.name in self.names and one.name not in self.former.values() for one in labels.segments):
            return labels
        return replace(
            labels, segments=tuple(replace(one, name=now.get(name_key(one.name), one.name)) for one in labels.segments)
        )

    @property
    def names_by_id(self) -> dict[int, str]:
        return dict(zip(self.ids[1:], self.names[1:], strict=True))

    def to_classes(self, labels: np.ndarray) -> np.ndarray:
        """From ids as they are stored. An id that the table lacks becomes background."""
        if labels.dtype == np.uint8:  # Looking bytes up is quicker, and needs no wide copy of a large scan.
            return self.to_classes(np.arange(256))[labels]
        return Merge({id_: index for index, id_ in enumerate(self.ids)}, 0)(self.merge(labels)).astype(self.dtype)

    def classes_of(self, labels: Volume) -> np.ndarray:
        """As `to_classes`, but a structure that has a name is known by it."""
        return self.to_classes(
            matched(labels if self.drawn else self.with_present_names(labels), self.drawn or self.names_by_id)[0]
        )

    @property
    def segments(self) -> list[Segment]:
        colours = map(tuple, self.colours().tolist())
        return [Segment(*fields) for fields in zip(self.ids, self.names, colours, strict=True)][1:]

    def with_class(self, id_: int, name: str) -> "LabelTable":
        """One more class, the last, which is its own opposite."""
        unique = f"{name} ({id_})" if name in self.names else name
        opposite = (*self.opposite, len(self)) if self.opposite else None
        return replace(self, ids=(*self.ids, id_), names=(*self.names, unique), opposite=opposite)

    def unmerged(self) -> "LabelTable":
        """The table for label maps that already hold its ids, such as predictions."""
        return replace(self, merge=Merge(), drawn={})

    def to_ids(self, classes: np.ndarray) -> np.ndarray:
        """In the smallest of the integer types that every viewer reads."""
        dtype = next(kind for kind in (np.uint8, np.int16, np.int32) if max(self.ids) <= np.iinfo(kind).max)
        return np.array(self.ids, dtype)[classes]

    def colours(self) -> np.ndarray:
        """(classes, 3) from 0 to 255, as the user chose them or else with neighbouring classes far apart in hue."""
        shades = [
            colorsys.hsv_to_rgb(k * 0.618 % 1, 0.9 - 0.25 * (k % 3 == 0), 1 - 0.15 * (k % 2))
            for k in range(1, len(self))
        ]
        made = np.rint(255 * np.array([(0, 0, 0), *shades]))
        return np.array([self.shades.get(id_, own) for id_, own in zip(self.ids, made, strict=True)], np.uint8)

    def write_colour_tables(self, folder: Path) -> None:
        """One table for FreeView and 3D Slicer, and one for ITK-SNAP."""
        freesurfer, snap = [], []
        for id_, name, (r, g, b) in zip(self.ids, self.names, self.colours(), strict=True):
            word, quoted = re.sub(r"[\s#]+", "_", name), re.sub(r'["\n\r]', "'", name)
            freesurfer.append(f"{id_} {word} {r} {g} {b} {255 * bool(id_)}\n")
            snap.append(f'{id_} {r} {g} {b} {int(bool(id_))} {int(bool(id_))} {int(bool(id_))} "{quoted}"\n')
        # The last column is opacity to Slicer, and transparency to FreeView.
        write_text(folder / "labels.ctbl", "".join(freesurfer))
        write_text(folder / "labels_freeview.txt", "".join(line.rsplit(" ", 1)[0] + " 0\n" for line in freesurfer))
        write_text(folder / "labels_itksnap.txt", "".join(snap))
