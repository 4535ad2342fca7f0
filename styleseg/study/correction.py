"""A correction: labels, with a mask of the voxels that a person has reviewed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from data_util.console import counted
from data_util.labels.changes import in_slices
from data_util.labels.merge import Merge
from data_util.volume import split
from styleseg.study.model import Slice, Structures, counterparts

UNREVIEWED = -1


def mask_of(slices: Iterable[Slice], shape: tuple[int, ...]) -> np.ndarray:
    """`shape` is (x, y, z) or (x, y, z, frames)."""
    mask = np.zeros(shape, bool)
    for frame, axis, index in slices:
        np.moveaxis(split(mask)[frame], axis, 0)[index] = True
    return mask


@dataclass(frozen=True)
class Correction:
    """`ids` lies on the scan's grid, in RAS order, and is UNREVIEWED where nobody has looked.

    The `slices` were reviewed throughout. Other voxels may have been too.
    """

    ids: np.ndarray
    slices: tuple[Slice, ...] = ()

    @classmethod
    def of(cls, ids: np.ndarray, known: np.ndarray, slices: Iterable[Slice] = ()) -> "Correction":
        return cls(np.where(known, ids, np.int32(UNREVIEWED)), tuple(sorted(set(slices))))

    @property
    def known(self) -> np.ndarray:
        return self.ids != UNREVIEWED

    def over(self, ids: np.ndarray) -> np.ndarray:
        """Other ids, such as a prediction's, with these in their place."""
        return np.where(self.known, self.ids, ids)

    def added_to(self, earlier: "Correction | None") -> "Correction":
        if earlier is None:
            return self
        return Correction(self.over(earlier.ids), tuple(sorted({*self.slices, *earlier.slices})))

    def translated(self, old: Structures, new: Structures, predicted: np.ndarray) -> "Correction":
        """For a prediction with other structures. A reviewer's background says nothing of a structure added since."""
        if old == new:
            return self
        pairs = counterparts(old, new)
        ids = Merge({UNREVIEWED: UNREVIEWED, **pairs}, UNREVIEWED)(self.ids)
        added = np.isin(predicted, list(set(new) - set(pairs.values())))
        return Correction(np.where(added & (ids == 0), UNREVIEWED, ids), self.slices)

    @property
    def extent(self) -> str:
        """How much was reviewed, in words."""
        if self.ids.ndim == 4 and not self.known.all():
            frames = [
                Correction(ids, tuple((0, *rest) for at, *rest in self.slices if at == frame))  # type: ignore[misc]
                for frame, ids in enumerate(split(self.ids))
            ]
            return "; ".join(f"in frame {at}, {one.extent}" for at, one in enumerate(frames, 1) if one.known.any())
        known = self.known
        if known.all():
            return "the whole scan"
        further = int(np.count_nonzero(known & ~in_slices([one[1:] for one in self.slices], known.shape)))
        if further > known.size / 2:
            return "the part that is labelled"
        parts = [counted(len(self.slices), "slice")] if self.slices else []
        parts += [counted(further, "voxel")] if further else []
        return f"the {' and '.join(parts)} that you changed"
