"""Choose what eval may score: predictions as the run made them, of scans that it has not learned from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import file_hash
from data_util.errors import InputError, some, warn
from styleseg.run.folder import Run
from styleseg.run.learned import labelled_cases, learned_scans
from styleseg.scoring.pairs import Pair
from styleseg.scoring.summary import grouped
from styleseg.study.model import Row, Scan
from styleseg.study.outputs import is_edited
from styleseg.study.stamp import is_stamped
from styleseg.study.store import Study


def _recorded(study: Study, pair: Pair) -> Scan | None:
    scan = study.named(pair.name)
    return scan if scan and scan.is_predicted else None


def without_learned(pairs: Sequence[Pair], study: Study, run: Run | None) -> list[Pair]:
    """Without the atlases and corrected scans of the run that made each prediction, or of `run`."""
    runs, own = study.runs(), set(learned_scans(run)) if run else set()
    labelled = labelled_cases(run.record) if run else []
    labels = {run.record.hashes.get(str(case.labels)) for case in labelled} if run else set()
    left, scans = [], set()
    for pair in pairs:
        if scan := _recorded(study, pair):
            learned = own | set(runs[scan.prediction.run].learned)
            is_learned = not learned.isdisjoint([scan.identity, *(source.hashes[0] for source in scan.sources)])
            if scan.identity in scans and not is_learned:
                warn(f"{pair.name} is a copy of another scan, which is scored once.")
                continue
            scans.add(scan.identity)
        else:  # A label map alone does not show which scan it is of.
            is_learned = pair.name in {case.name for case in labelled} or (
                bool(labels) and file_hash(pair.true) in labels
            )
        left.append((pair, is_learned))
    if names := [pair.name for pair, is_learned in left if is_learned]:
        if len(names) == len(left):
            raise InputError(f"the run has learned from the labels of {some(names)}. Give the labels of other scans.")
        warn(f"the run has learned from the labels of {some(names)}. A scan that was trained on is not scored.")
    return [pair for pair, is_learned in left if not is_learned]


def as_predicted(pairs: Sequence[Pair], study: Study) -> list[Pair]:
    """A label map that a person has edited says nothing of the run, so the stored prediction is scored instead."""
    result, edited, runs = [], [], set()
    for pair in pairs:
        scan = _recorded(study, pair)
        output = scan and scan.outputs.get(study.key(pair.predicted))
        if scan:
            pair = replace(pair, scan=Path(scan.sources[0].image))
        if scan and output:
            runs.add(scan.prediction.run)
            if scan.correction or is_edited(pair.predicted, output):
                edited.append(pair.predicted)
            pair = replace(pair, predicted=study.stored(scan.prediction.file))
        result.append(pair)
    if edited:
        warn(
            f"{some(edited)}: edited by hand since the prediction, so the prediction is scored. "
            "To score an edited map, copy it to another folder."
        )
    if len(runs) > 1:
        warn(f"{study.folder} holds the results of several runs, which are scored together. See its qc.csv.")
    return result


def check_truth(pairs: Sequence[Pair], rows: Sequence[Row], study: Study) -> None:
    """A prediction is no truth. Saved in another format it loses its stamp, but still scores 1 throughout."""
    perfect = {name for name, own in grouped(rows, "scan").items() if all(row["dice"] == 1 for row in own)}
    ours = [pair.true for pair in pairs if is_stamped(pair.true) or (pair.name in perfect and _recorded(study, pair))]
    if ours:
        raise InputError(
            f"{some(ours)}: this is an unchanged prediction of StyleSeg, and no true label map. "
            "Give labels that a person has drawn."
        )
