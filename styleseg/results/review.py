"""Choose the scans that a person should look at: those most likely to be wrong, and those with odd volumes."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from styleseg.inference.signals import DEVIATIONS_A_MAD

TO_CORRECT = 3
POOR = 0.25  # of the scans, among which those to correct are chosen
USUAL_DISTANCE = 2**0.5  # between two scans, whose looks and whose volumes each lie about 1 apart
THUMBNAIL = 6  # cells a side
OUTLYING, MOST_OUTLIERS = 3.0, 5  # robust deviations; and scans, for each structure
FEWEST_FOR_OUTLIERS = 4  # scans. Of three, the two closest would set the deviation


def appearance_of(image: np.ndarray) -> list[float]:
    """The mean brightness in each cell of a coarse grid over the working space."""
    cells = image.reshape(*image.shape[:3], -1)[::2, ::2, :, 0].astype(np.float32)
    for axis in range(3):
        parts = np.array_split(cells, min(THUMBNAIL, cells.shape[axis]), axis)
        cells = np.concatenate([part.mean(axis, keepdims=True) for part in parts], axis)
    return np.round(cells.ravel().astype(float), 3).tolist()


def _spread_evenly(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """Centred, and scaled so that the rows lie about 1 apart. Rows from different runs cannot be compared."""
    if len({len(row) for row in rows}) > 1:
        return np.zeros((len(rows), 0))
    centred = np.array(rows) - np.mean(rows, axis=0)
    return centred / max(float(np.sqrt(2 * np.mean(np.sum(centred**2, axis=1)))), 1e-9)


def correct_first(scans: Sequence[tuple[float, Sequence[float], Mapping[str, float]]]) -> list[int]:
    """From each scan's quality, look and volumes: the worst, and then poor ones that stand for many others.

    Those are unlike the ones before them. The very worst are often oddities, whose labels say little of other scans.
    """
    if not scans:
        return []
    qualities, looks, volumes = zip(*scans, strict=True)
    features = np.hstack(
        [_spread_evenly(looks), _spread_evenly([np.log1p(list(one.values())).tolist() for one in volumes])]
    )
    poor = np.argsort(qualities, kind="stable")[: max(2 * TO_CORRECT, round(POOR * len(scans)))].tolist()
    need = 1 - np.array(qualities)
    # Beyond the usual distance, a scan does not stand for another at all.
    distances = dict(zip(poor, np.minimum(cdist(features[poor], features), USUAL_DISTANCE), strict=True))
    chosen = [poor.pop(0)]

    def need_left(index: int) -> float:
        return float(need @ np.min([distances[one] for one in (*chosen, index)], axis=0))

    while poor and len(chosen) < TO_CORRECT:
        chosen.append(min(poor, key=need_left))
        poor.remove(chosen[-1])
    return chosen


def outliers(volumes: np.ndarray) -> list[int]:
    """The indices of a structure's most unusual volumes, the most unusual first."""
    if len(volumes) < FEWEST_FOR_OUTLIERS:
        return []
    off = np.abs(volumes - np.median(volumes))
    deviation = max(DEVIATIONS_A_MAD * np.median(off), 0.02 * np.median(volumes))
    return [int(index) for index in np.argsort(-off)[:MOST_OUTLIERS] if off[index] > OUTLYING * deviation]
