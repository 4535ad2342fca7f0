"""Pair predicted label maps with true ones, and score each pair."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from data_util.datasets.discover import find_label_maps
from data_util.errors import InputError, log
from data_util.formats.reading import read_labels
from data_util.labels.table import Merge
from styleseg.runtime.ahead import ahead
from styleseg.runtime.console import progress
from styleseg.scoring.metrics import score
from styleseg.scoring.summary import Row

_ENDING = re.compile(r"[._-](seg|segm|dseg|labels?|mask|gt|image|T1w|0000)$", re.IGNORECASE)


@dataclass(frozen=True)
class Pair:
    name: str
    predicted: Path
    true: Path


def pair_folders(predictions: Path, labels: Path) -> list[Pair]:
    """By name or, failing that, by name without an ending such as _seg. Every true map needs its prediction."""
    ours, truths = find_label_maps(predictions), find_label_maps(labels)
    if predictions.is_file() and labels.is_file():
        return [Pair(ours[0].name, predictions, labels)]
    exact = {case.name: case for case in ours}
    loose: dict[str, list] = {}
    for case in ours:
        loose.setdefault(_ENDING.sub("", case.name), []).append(case)
    pairs: dict[str, Pair] = {}
    problems = []
    for truth in truths:
        matches = [exact[truth.name]] if truth.name in exact else loose.get(_ENDING.sub("", truth.name), [])
        if len(matches) == 1 and matches[0].name not in pairs:
            pairs[matches[0].name] = Pair(matches[0].name, matches[0].image, truth.image)
        else:
            problems.append(
                f"{truth.image} has no prediction of its own in {predictions}. Predict its scan, give both one name, "
                "or move it away."
            )
    if problems:
        raise InputError(*problems)
    if len(ours) > len(pairs):
        log.warning(f"{len(ours) - len(pairs)} predictions in {predictions} have no true labels, and are not scored.")
    return list(pairs.values())


def score_pairs(
    pairs: Sequence[Pair],
    names: Mapping[int, str],
    merge: Merge,
    orientation: str | None,
    voxel_mm: np.ndarray | None = None,
) -> list[Row]:
    """`merge` applies to the truth. With `voxel_mm`, distances are in voxels of that size and not in millimetres."""

    def rows(pair: Pair) -> list[Row]:
        predicted, true = read_labels(pair.predicted, orientation), read_labels(pair.true, orientation)
        if not predicted.same_grid(true):
            raise InputError(
                f"{pair.predicted} and {pair.true} lie on different grids. "
                "Give the labels that were drawn on this scan."
            )
        if not (ids := merge(true.data)).any():
            raise InputError(f"{pair.true} has no labelled voxel. Give the finished label map, or move it away.")
        scores = score(predicted.data, ids, (true.spacing / (1 if voxel_mm is None else voxel_mm)).tolist())
        return [{"scan": pair.name, "structure": names.get(one.id, f"label {one.id}"), **asdict(one)} for one in scores]

    result: list[Row] = []
    problems: list[str] = []
    with progress("scoring") as show:
        for count, scored in enumerate(ahead(rows, pairs), start=1):
            try:
                result += scored.result()
            except InputError as error:
                problems += error.problems
            show(count / len(pairs), f"scan {count} of {len(pairs)}")
    if problems:  # A mean over the scans that happened to open would mislead.
        raise InputError(*problems)
    return result
