"""Judge a finished run without true labels. Its own scans are no yardstick, as they may all share one fault."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from styleseg.inference.signals import agreement, sizes
from styleseg.run.record import Verdict

LEAST_FIT, LEAST_STABILITY, LEAST_CERTAINTY = 0.6, 0.5, 0.65
SURE_STRUCTURE, IN_PLACE = 0.8, 0.35  # a certainty, and a Dice
MANY = 0.3  # of the scans
ODD_RATIO, MANY_ODD = 3.0, 0.25  # of a structure's usual volume to the atlas's, either way; and of the structures
DISPLACEMENT = 0.35  # of the side of a cube as large as the median structure


def stability(
    segment: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    image: np.ndarray,
    classes: np.ndarray,
    shift: np.ndarray,
) -> float:
    """How far the `classes` go with their image when it is displaced by `shift` voxels, from 0 to 1.

    Labels that are only the prior, drawn over whatever lies there, stay behind.
    """
    widths = [(step, 0) for step in shift]
    moved, expected = (
        np.pad(one, [*widths, (0, 0)][: one.ndim], mode="edge")[tuple(map(slice, classes.shape))]
        for one in (image, classes)
    )
    found = segment(moved)[0]
    count = int(max(classes.max(), found.max())) + 1
    staying = agreement(classes, expected, count)
    return max((agreement(found, expected, count) - staying) / max(1 - staying, 1e-6), 0.0)


def displacement(atlas: np.ndarray, spacing: np.ndarray, slice_axis: int | None) -> np.ndarray:
    """In whole voxels, along two axes of the working space. `atlas` holds its classes."""
    voxels = sizes(atlas, int(atlas.max()) + 1)
    millimetres = DISPLACEMENT * np.cbrt(np.median(voxels[voxels > 0]) * np.prod(spacing)) / np.sqrt(2)
    in_plane = np.arange(3) != (2 if slice_axis is None else slice_axis)
    return np.maximum(np.round(millimetres / spacing), 1).astype(int) * in_plane


class Usual(NamedTuple):
    """A structure's medians over some training scans.

    They are its volume over the atlas's, the U-Net's certainty, and its Dice with the atlas's as the scan is placed.
    """

    ratio: float
    certainty: float = 1.0
    overlap: float = 1.0

    @property
    def is_unsure(self) -> bool:
        """Neither its look nor its place vouches for it. Certainty alone is low wherever borders are faint."""
        return self.certainty < SURE_STRUCTURE and self.overlap < IN_PLACE


def _about_structures(odd: Sequence[str], unsure: Sequence[str]) -> str:
    faults = {
        f"are missed or are over {ODD_RATIO:g} times smaller or larger than in the atlas": odd,
        "are labelled without certainty, and are probably wrong": [name for name in unsure if name not in odd],
    }
    found = [f"these {fault}: {', '.join(names)}" for fault, names in faults.items() if names]
    advice = "Check that the atlas's are typical, and add a second atlas or correct a few scans."
    return f"in most scans, {'; and '.join(found)}. {advice}" if found else ""


def verdict_on(
    fit: float | None, scans: Sequence[Mapping[str, float]], structures: Mapping[str, Usual] | None = None
) -> Verdict:
    """From the U-Net's Dice on its own atlas, the signals of some training scans, and what is usual in them."""
    structures = structures or {}
    odd = tuple(name for name, usual in structures.items() if not 1 / ODD_RATIO <= usual.ratio <= ODD_RATIO)
    unsure = [name for name, usual in structures.items() if usual.is_unsure]
    caution = _about_structures(odd, unsure)
    evidence, fault = {} if fit is None else {"fit": fit}, ""
    for name in ("stability", "certainty"):
        if values := [signals[name] for signals in scans if name in signals]:
            evidence[name] = float(np.median(values))
    doubtful = [one.get("stability", 1) < LEAST_STABILITY or one.get("certainty", 1) < LEAST_CERTAINTY for one in scans]
    evidence["doubtful_share"] = float(np.mean(doubtful))
    if evidence.get("fit", 1) < LEAST_FIT:
        fault = (
            f"it reproduces its own atlas with a Dice of only {fit:.2f}. Train for longer, and check that the "
            "atlas's labels belong to its scan."
        )
    elif evidence.get("stability", 1) < LEAST_STABILITY or evidence.get("certainty", 1) < LEAST_CERTAINTY:
        fault = (
            "in most scans its labels are unsure, or stay where the atlas has them whatever the image shows. "
            "Check that the scans show the atlas's organ, and try another atlas."
        )
    elif len(unsure) >= MANY_ODD * len(structures):
        fault = caution
    is_general = bool(fault)
    if not fault and evidence["doubtful_share"] >= MANY:
        fault = (
            f"its labels are doubtful in {sum(doubtful)} of the {len(scans)} scans that were tried. Label one of those "
            "that predict flags as a second atlas, correct a few, or move any that do not belong out of the dataset."
        )
    if not fault and len(odd) >= MANY_ODD * len(structures):
        fault = caution
    return Verdict(evidence, fault, is_general, odd, caution)
