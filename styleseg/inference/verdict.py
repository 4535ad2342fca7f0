"""Judge a finished run without true labels. The limits are fixed, because all its scans may share one fault."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from styleseg.inference.signals import agreement, mean_dice, overlaps, sizes
from styleseg.run.record import Verdict

LEAST_FIT, LEAST_STABILITY, LEAST_CERTAINTY = 0.6, 0.5, 0.65
LEAST_ALIGNMENT = 0.15  # The most varied cohorts have 0.38, and a localiser that found the wrong organ had 0.08.
LEAST_STRUCTURE_CERTAINTY, LEAST_OVERLAP = 0.8, 0.35  # A structure that is under both is probably wrong.
MANY_SCANS, MANY_STRUCTURES = 0.3, 0.25  # the shares of them that must be unreliable for a run to fail
ODD_RATIO = 3.0  # of a structure's median volume to its volume in the atlas, or the inverse
DISPLACEMENT = 0.35  # of the side of a cube as large as the median structure


def stability(
    segment: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    image: np.ndarray,
    classes: np.ndarray,
    shift: np.ndarray,
    count: int,
) -> tuple[float, np.ndarray]:
    """How well the predicted `classes` follow the image when it is shifted by `shift` voxels, from 0 to 1.

    A network that ignores the image puts its labels in the same place after the shift, and scores 0. Also gives
    each structure's Dice between the shifted `classes` and the labels of the shifted image, (count - 1,).
    """
    widths = [(step, 0) for step in shift]
    moved, expected = (
        np.pad(one, [*widths, (0, 0)][: one.ndim], mode="edge")[tuple(map(slice, classes.shape))]
        for one in (image, classes)
    )
    each, staying = overlaps(segment(moved)[0], expected, count), agreement(classes, expected, count)
    return max((mean_dice(each) - staying) / max(1 - staying, 1e-6), 0.0), np.nan_to_num(each)


def displacement(atlas: np.ndarray, spacing: np.ndarray, slice_axis: int | None) -> np.ndarray:
    """The shift for `stability`, in whole voxels along two axes of the working space. `atlas` holds its classes."""
    voxels = sizes(atlas, int(atlas.max()) + 1)
    millimetres = DISPLACEMENT * np.cbrt(np.median(voxels[voxels > 0]) * np.prod(spacing)) / np.sqrt(2)
    in_plane = np.arange(3) != (2 if slice_axis is None else slice_axis)
    return np.maximum(np.round(millimetres / spacing), 1).astype(int) * in_plane


class Usual(NamedTuple):
    """A structure's medians over some training scans.

    `ratio` is its volume over that in the atlas, and `overlap` its Dice with the aligned atlas, before registration.
    """

    ratio: float
    certainty: float = 1.0
    overlap: float = 1.0

    @property
    def is_unsure(self) -> bool:
        """Both measures must be low, because faint borders lower the certainty of correct labels too."""
        return self.certainty < LEAST_STRUCTURE_CERTAINTY and self.overlap < LEAST_OVERLAP


def _about_structures(odd: Sequence[str], unsure: Sequence[str]) -> str:
    faults = {
        f"are missing, or are over {ODD_RATIO:g} times smaller or larger than in the atlas": odd,
        "have low confidence, and are probably wrong": [name for name in unsure if name not in odd],
    }
    found = [f"these structures {fault}: {', '.join(names)}" for fault, names in faults.items() if names]
    advice = "Check that these structures are typical in the atlas. Then add a second atlas or correct a few scans."
    return f"in most scans, {'; and '.join(found)}. {advice}" if found else ""


def verdict_on(
    fit: float | None, scans: Sequence[Mapping[str, float]], structures: Mapping[str, Usual] | None = None
) -> Verdict:
    """From the U-Net's Dice on its own atlas, the signals of some training scans, and each structure's medians."""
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
            f"the U-Net segments the atlas itself with a Dice of only {fit:.2f} (at least {LEAST_FIT} is expected). "
            "Train for longer, and check that the atlas's label map belongs to the atlas's scan."
        )
    elif evidence.get("stability", 1) < LEAST_STABILITY or evidence.get("certainty", 1) < LEAST_CERTAINTY:
        fault = (
            "in most scans, the predicted labels have low confidence, or do not follow the image when it is shifted. "
            "Check that the scans show the same organ as the atlas, and try another atlas."
        )
    elif np.median([signals.get("alignment", 1) for signals in scans]) < LEAST_ALIGNMENT:
        fault = (
            "in most scans, the region that was found does not look like the atlas, so it is probably another organ. "
            "Check that the scans show the same organ as the atlas. If you shortened the training, train for longer."
        )
    elif len(unsure) >= MANY_STRUCTURES * len(structures):
        fault = caution
    is_general = bool(fault)
    if not fault and evidence["doubtful_share"] >= MANY_SCANS:
        fault = (
            f"the predicted labels are unreliable in {sum(doubtful)} of the {len(scans)} scans that were checked. "
            "Look at the scans that are flagged after prediction. Label one as a second atlas, correct a few, "
            "or remove any that do not belong in the dataset."
        )
    if not fault and len(odd) >= MANY_STRUCTURES * len(structures):
        fault = caution
    return Verdict(evidence, fault, is_general, odd, caution)
