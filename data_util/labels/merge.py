"""Renumber ids."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Merge:
    """Renumbers ids as label maps are read. Any id not in `ids` becomes `otherwise`, or stays if that is None."""

    ids: Mapping[int, int] = field(default_factory=dict)
    otherwise: int | None = None

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        if not self.ids:
            return labels
        old, new = np.array(sorted({0: 0, **self.ids}.items()), np.int32).T
        at = np.minimum(np.searchsorted(old, labels), old.size - 1)
        return np.where(old[at] == labels, new[at], labels if self.otherwise is None else np.int32(self.otherwise))
