"""What was measured about the data, and what followed from it. A run keeps both."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Fingerprint:
    """`shape`, `spacing` in mm and `anisotropy`, the slices' thickness over their pixels' side, are the atlas's.

    `correlation` is the lower quartile of the scans' correlations with the atlas, after affine alignment.
    `labelled_share` is the share of the atlas's tissue that lies in the box around its labels.
    """

    scans: int
    structures: int
    modality: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    anisotropy: float
    correlation: float
    labelled_share: float


@dataclass(frozen=True)
class Decision:
    """The `settings` chosen on one `topic`. `overruled` has the values that the method or the user put in place."""

    topic: str
    reason: str
    settings: dict[str, Any]
    overruled: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        def listed(values: Mapping[str, Any]) -> str:
            return ", ".join(f"{name} = {json.dumps(value)}" for name, value in values.items())

        line = f"{self.topic}: {self.reason}, so {listed(self.settings)}."
        return f"{line} Overruled by {listed(self.overruled)}." if self.overruled else line
