"""Try a newly trained run on a sample of its training scans."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from data_util.geometry.space import Placed
from styleseg.inference.estimate import can_estimate, edge_strengths, estimates, usual_evidence
from styleseg.inference.predictor import FEWEST_TYPICAL, Predictor, Result
from styleseg.inference.segment import Segmentation
from styleseg.inference.signals import (
    agreement,
    certainties,
    is_checked_by_warping,
    overlaps,
    sizes,
    summarise,
)
from styleseg.inference.verdict import Usual, displacement, stability, verdict_on
from styleseg.run.cohort import Cohort
from styleseg.run.estimated import SCAN_KEY
from styleseg.run.record import Verdict

COVERAGE_IN_A_BODY = 0.06  # the least deviation of coverage in a body, where a scan often ends at the organs' edge
WARP_MUST_GAIN = 0.12  # the Dice with the U-Net's labels that registration must add to the initial alignment
AGREEMENT_AS_PLACED = 0.05  # the least deviation of agreement without registration, as unusual shapes lower it too


def _by_structure(result: Result, atlas: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The fields of `Usual` in one scan, (structures, 3). `own` are the sizes of the `atlas`'s structures."""
    classes, count = result.classes, len(own) + 1
    sure = np.ones(len(own)) if result.margin is None else certainties(classes, result.margin, count)
    return np.stack([sizes(classes, count) / np.maximum(own, 1), sure, overlaps(classes, atlas, count)], axis=1)


def without_idle_warps(signals: list[dict[str, float]], placed: Sequence[float]) -> list[dict[str, float]]:
    """If registration adds little to the aligned atlas's Dice with the U-Net (`placed`), predict need not register."""
    if "agreement" not in signals[0]:
        return signals
    if np.median([one["agreement"] for one in signals]) - np.median(placed) >= WARP_MUST_GAIN:
        return signals
    unwarped = ({name: value for name, value in one.items() if name != "mirror_error"} for one in signals)
    return [one | {"agreement": overlap} for one, overlap in zip(unwarped, placed, strict=True)]


def tried(predictor: Predictor, scans: Iterable[Placed]) -> Iterator[Result]:
    """Each training scan's result, with the signs that would take too long in predict."""
    trained, segment = predictor.trained, predictor.segmentation
    atlas, count, slice_axis = np.asarray(trained.classes[0]), len(trained.table), trained.space.slice_axis
    shift = displacement(atlas, trained.space.spacing, slice_axis)
    in_the_atlas = edge_strengths(atlas, trained.images[0], count, slice_axis)
    for placed in scans:
        result = predictor.infer(placed, "segmentation")
        if isinstance(segment, Segmentation):
            score, shifted = stability(segment.one_way, placed.image, result.classes, shift, count)
            result.signals["stability"] = score
            if result.evidence:
                edges = edge_strengths(result.classes, placed.image, count, slice_axis) - in_the_atlas
                result.evidence = result.evidence._replace(shifted=shifted, edges=edges)
        yield result


def examine(predictor: Predictor, cohort: Cohort, among: Sequence[int]) -> tuple[dict[str, list[float]], Verdict]:
    """The typical quality signals and the run's verdict, from a sample of the scans whose indices are in `among`."""
    trained, segment, fit, signals = predictor.trained, predictor.segmentation, None, []
    atlas, preprocessing = np.asarray(trained.classes[0]), trained.space.preprocessing
    own, found, evidence = sizes(atlas, len(trained.table)), [], []
    patients = len({cohort.cases[scan].image for scan in among})
    among = cohort.by_patient(np.random.default_rng(0).permutation(among).tolist()) if patients < len(among) else among
    among = among[: max(patients, FEWEST_TYPICAL)]  # A patient counts once, unless there are too few.
    sample = np.linspace(0, len(among) - 1, min(len(among), predictor.typical_scans))
    for result in tried(predictor, (cohort.placed(among[round(at)]) for at in sample)):
        signals.append(result.signals)
        found.append(_by_structure(result, atlas, own))
        evidence += [result.evidence] if result.evidence else []
    if isinstance(segment, Segmentation):
        known = np.ones(atlas.shape, bool) if trained.known is None else trained.known[0] > 0
        fit = agreement(segment.one_way(trained.images[0])[0][known], atlas[known], len(trained.table))
    as_placed = [float(np.nanmean(by_structure[:, -1])) for by_structure in found]
    typical = summarise(without_idle_warps(signals, as_placed))
    if "agreement" in typical and not is_checked_by_warping(typical):
        typical["agreement"][1] = max(typical["agreement"][1], AGREEMENT_AS_PLACED)
    if preprocessing.is_localised:  # A localised organ may well have fewer slices than the atlas's.
        del typical["coverage"]
    elif preprocessing.in_a_body:
        typical["coverage"][1] = max(typical["coverage"][1], COVERAGE_IN_A_BODY)
    medians = zip(trained.table.names[1:], own, np.median(found, axis=0).tolist(), strict=True)
    structures = {name: Usual(*usual) for name, size, usual in medians if size}
    verdict, typical = verdict_on(fit, signals, structures), typical | usual_evidence(evidence)
    if can_estimate(typical):
        each = [estimates(one, typical, trained.table.ids[1:])[SCAN_KEY] for one in evidence]
        verdict = replace(verdict, estimate=float(np.mean(each)))
    return typical, verdict
