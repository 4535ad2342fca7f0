"""Plan a run that starts from a finished one: in its working space, with its labels, on a shorter schedule."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.layouts import Dataset
from data_util.errors import InputError
from styleseg.methods import METHODS
from styleseg.planning.atlas_arrays import atlas_arrays
from styleseg.planning.design import fingerprints, versions
from styleseg.planning.setting_checks import check_together
from styleseg.run.folder import Run
from styleseg.run.labelled import Labelled
from styleseg.run.record import Ancestor, Record, Split
from styleseg.run.settings import Settings

# These shape the working space or the networks, so the parent's weights would not fit a change in them.
FIXED = (
    "method", "preset", "grid", "max_voxels", "bias_correction", "symmetry", "keep_slices", "hounsfield",
    "search_turns", "in_a_body", "find", "published_networks", "norm", "reg_network", "reg_width", "reg_levels",
    "reg_finest", "seg_widths", "seg_depths", "seg_block", "seg_flat", "planar", "prior", "dropout", "fcc_weight",
)  # fmt: skip
SEG_SHARE, REG_SHARE = 0.125, 0.05  # of the first run's steps over all its iterations, for each phase
SEG_SHARE_AFTER_LESSONS = 0.16  # Such a first run has fewer steps.
RATE_SHARE = 0.5
WARPS_A_SCAN = 1
# On scans that the U-Net knows, it goes on teaching itself. A second phase would only learn the few labels by heart.
KNOWN_SCANS: dict[str, Any] = {"iterations": 1, "labels_first": True, "labelled_share": 0.3, "kept_share": 0.3}
# On others its labels may be poor, so the warped atlases come first.
NEW_SCANS: dict[str, Any] = {"iterations": 2, "labels_first": False, "labelled_share": 0.0, "kept_share": 0.0}
POOL = 24


def continued_settings(parent: Run, given: Mapping[str, Any], knows_the_scans: bool = False) -> Settings:
    before = parent.settings
    if changed := [name for name in FIXED if given.get(name, getattr(before, name)) != getattr(before, name)]:
        raise InputError(f"{changed[0]} cannot change with --from: {parent.folder} was built on it. Leave it out.")
    whole_iterations = "iterations" in given or before.preset == "paper"
    settings = replace(before, minutes=0.0, batch_size=0, settled=0.0 if whole_iterations else Settings.settled)
    teaches_itself = bool(before.cgd_weight) and before.self_training
    settings = replace(settings, **(KNOWN_SCANS if knows_the_scans and teaches_itself else NEW_SCANS))
    if not parent.record.ancestry:  # Else its schedule is short already.
        share = SEG_SHARE
        if before.lessons > 1:  # At the weight that lessons give them, its own labels would drown the corrections.
            share, settings = SEG_SHARE_AFTER_LESSONS, replace(settings, cgd_weight=min(before.cgd_weight, 1.0))
        settings = replace(
            settings,
            seg_steps=max(round(share * before.iterations * before.seg_steps), 1),
            reg_steps=max(round(REG_SHARE * before.iterations * before.reg_steps), 1),
            lessons=1,
            find_steps=max(before.find_steps // 2, 1),
            seg_rate=RATE_SHARE * before.seg_rate,
            reg_rate=RATE_SHARE * before.reg_rate,
            pool=min(before.pool, POOL) if before.preset == "fast" else before.pool,
            warps_a_scan=METHODS[before.method].both.get("warps_a_scan", WARPS_A_SCAN),
        )
    settings = replace(settings, **given)
    check_together(settings)
    return settings


def inherited_corrections(parent: Run) -> dict[Case, Labelled]:
    atlases = parent.split.atlases
    return {case: Labelled.atlas(parent, atlases.index(case)) for case in parent.split.corrected}


def without(dataset: Dataset, corrected: Mapping[Case, Labelled]) -> Dataset:
    """A corrected scan is no test scan any more. It stays a training scan only if there is no other."""
    files = {case.image.resolve() for case in corrected}
    train, test = (
        [case for case in cases if case.image.resolve() not in files] for cases in (dataset.train, dataset.test)
    )
    return replace(dataset, train=train or dataset.train, test=test)


def continued(
    parent: Run, split: Split, corrected: Mapping[Case, Labelled], given: Mapping[str, Any]
) -> tuple[Record, dict[str, np.ndarray]]:
    """As `design`. The `corrected` scans join the atlases of `split`."""
    before = parent.record
    drawn = [Labelled.read(case, before.table, before.orientation) for case in split.atlases]
    if drawn[0].classes.shape != parent.space.atlas.data.shape:
        raise InputError(f"{split.atlases[0].image} has changed since {parent.folder} was trained. Put it back.")
    arrays = atlas_arrays(parent.space, before.table, [*drawn, *corrected.values()])
    split = replace(split, atlases=[*split.atlases, *corrected])
    hashes = fingerprints(split, before.settings.method)
    for index, (case, labelled) in enumerate(corrected.items(), start=len(drawn)):
        arrays[f"corrected-{index}"] = kept = labelled.as_array()
        hashes[f"the correction of {case.name}"] = hashlib.sha256(kept.tobytes()).hexdigest()[:24]
    known = {case.image.resolve() for case in before.split.train}
    knows_the_scans = all(case.image.resolve() in known for case in split.train)
    record = replace(
        before,
        settings=continued_settings(parent, given, knows_the_scans),
        one_shot=before.one_shot and len(split.atlases) == len(before.split.atlases),
        published=None,
        split=split,
        versions=versions(),
        fingerprints=hashes,
        given=tuple(sorted(given)),
        ancestry=(*before.ancestry, Ancestor(parent.outcome.id, str(parent.folder.absolute()))),
        outcome=None,
    )
    return record, arrays
