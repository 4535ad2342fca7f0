"""The measurements of the data (the fingerprint), and the decisions made from them (the plan). A run saves both."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from data_util.geometry.mismatch import Mismatch


@dataclass(frozen=True)
class Fingerprint:
    """`shape`, `spacing` in mm and `anisotropy`, the slices' thickness over their pixels' side, are the atlas's.

    `correlation` is the lower quartile of the scans' correlations with the atlas, after affine alignment.
    `labelled_share` is the share of the atlas's tissue that lies in the box around its labels.
    `labelled_mm` and `tissue_mm` are the sides of cubes as large as that box and as all its tissue, without the air.
    The `modality` is the scans'. If there is a `mismatch`, the correlation is that with the adapted atlas.
    `symmetry` is the whole atlas's correlation with its mirror image.
    """

    scans: int
    structures: int
    modality: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    anisotropy: float
    correlation: float
    labelled_share: float
    labelled_mm: float
    tissue_mm: float
    mismatch: Mismatch = Mismatch()
    symmetry: float = 0.0


@dataclass(frozen=True)
class Decision:
    """The `settings` chosen on one `topic`. `overruled` has the values that the method or the user set instead."""

    topic: str
    reason: str
    settings: dict[str, Any]
    overruled: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        listed = ", ".join(
            f"{name} = {json.dumps(self.overruled.get(name, value))}"
            + (f" (changed from {json.dumps(value)})" if name in self.overruled else "")
            for name, value in self.settings.items()
        )
        return f"{self.topic}: {self.reason}." + (f" Settings: {listed}." if listed else "")


def described(plan: Sequence[Decision]) -> str:
    title = "The training plan. You need not change its settings, but a --config file can (see docs/settings.md):"
    changed = "Settings marked as changed were set by your options, by the method or by the time budget."
    return "\n  ".join([title, *map(str, plan), *[changed] * any(one.overruled for one in plan)])
