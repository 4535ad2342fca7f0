"""Plan a run that starts from a finished one: in its working space, with its labels, on a shorter schedule."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.layouts import Dataset
from data_util.datasets.loading import read_labelled_case
from data_util.errors import InputError
from data_util.geometry.mismatch import Mismatch
from data_util.geometry.space import Space
from styleseg.methods import METHODS
from styleseg.planning import budget, decisions
from styleseg.planning.adapting import Adapted, adapted, like_the_cohort
from styleseg.planning.atlas_arrays import as_stored, atlas_arrays
from styleseg.planning.design import input_hashes, versions
from styleseg.planning.presets import as_applied, resolve
from styleseg.planning.setting_checks import check_together
from styleseg.planning.structures import check_known, renamed
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected, Labelled
from styleseg.run.learned import digests, identities, learned_scans
from styleseg.run.migrations import FORMAT
from styleseg.run.plan import Decision, Fingerprint
from styleseg.run.record import Ancestor, Geometry, Record, Split
from styleseg.run.settings import Networks, Settings, WorkingSpace
from styleseg.study.runs import OLDER_NAMES, atlas_files, changes_to
from styleseg.study.training_text import about_training

# These shape the working space or the networks, so the parent's weights would not fit a change in them.
FIXED = ("method", "preset", "fcc_weight", *vars(WorkingSpace()), *vars(Networks()))
SEG_SHARE, REG_SHARE = 0.125, 0.05  # of the first run's steps over all its iterations, for each phase
SEG_SHARE_AFTER_ROUNDS = 0.16  # A first run with several self-training rounds has fewer steps.
ROUNDS = 3  # of self-training when such a run continues on its own scans. Each round gets that share
RATE_SHARE, POOL, WARPS_A_SCAN = 0.5, 24, 1


def _labels_well(before: Settings, knows_the_scans: bool) -> bool:
    return knows_the_scans and bool(before.loss.cgd_weight) and before.pseudo_labels.self_training


def start(before: Settings, knows_the_scans: bool) -> Decision:
    """Whether training starts from the U-Net's own labels, or from the warped atlas."""
    if _labels_well(before, knows_the_scans):
        # On warped atlases alone the U-Net would forget these scans. A second iteration would overfit the few labels.
        chosen = {"iterations": 1, "self_training_rounds": (1,), "labelled_share": 0.3, "weight_averaging": 0.3}
        if before.has_several_rounds:  # Each round hands the corrections on to the other scans' pseudo-labels.
            chosen |= {"self_training_rounds": (ROUNDS,), "weight_averaging": 0.0}
        return Decision(
            "Start", "the earlier run knows these scans, so training starts from its predictions of them", chosen
        )
    rounds = (0, 1) if before.pseudo_labels.self_training else (1,)
    chosen = {"iterations": 2, "self_training_rounds": rounds, "labelled_share": 0.0, "weight_averaging": 0.0}
    return Decision("Start", "the U-Net has not yet been trained on its own predictions for all these scans", chosen)


def shortened(before: Settings, knows_the_scans: bool) -> Decision:
    """A run that continues with several self-training rounds keeps its U-Net's learning rate and its pool size."""
    schedule, has_rounds = before.schedule, before.has_several_rounds
    in_rounds = has_rounds and _labels_well(before, knows_the_scans)
    share = (SEG_SHARE_AFTER_ROUNDS if has_rounds else SEG_SHARE) * (ROUNDS if in_rounds else 1)
    chosen = {
        "seg_steps": max(round(share * schedule.iterations * schedule.seg_steps), 1),
        "reg_steps": max(round(REG_SHARE * schedule.iterations * schedule.reg_steps), 1),
        "localiser_steps": max(schedule.localiser_steps // 2, 1),
        "seg_rate": schedule.seg_rate * (1 if in_rounds else RATE_SHARE),
        "reg_rate": RATE_SHARE * schedule.reg_rate,
        "pool": min(schedule.pool, POOL) if before.preset == "fast" and not in_rounds else schedule.pool,
        "warps_a_scan": METHODS[before.method].both.get("warps_a_scan", WARPS_A_SCAN),
        # At the weight that several rounds give them, the pseudo-labels would outweigh the corrections.
        "cgd_weight": min(before.loss.cgd_weight, 1.0) if has_rounds else before.loss.cgd_weight,
    }
    return Decision(
        "Schedule", "the networks are already trained, so a fraction of the earlier steps is enough", chosen
    )


def whole_schedule(data: Fingerprint, space: Space) -> Decision:
    """That of a new run."""
    planned = resolve({}, decisions.plan(data, space.shape, space.slice_axis is not None))
    chosen = vars(planned.schedule) | {"labelled_share": 0.0, "cgd_weight": planned.loss.cgd_weight}
    del chosen["final_registration"]
    return Decision(
        "Schedule", "the networks have not seen such scans, so they train as long as new ones would", chosen
    )


def continued_plan(
    parent: Run, given: Mapping[str, Any], knows_the_scans: bool, are_different: bool = False, scans: int = 1
) -> tuple[Settings, list[Decision]]:
    """Scans that `are_different` from the parent's get a whole schedule, as its networks know little of them."""
    before, data = parent.settings, parent.record.fingerprint
    plan = [start(before, knows_the_scans)]
    if are_different and data and before.preset == "fast":
        plan = [whole_schedule(data, parent.space)]
    elif not parent.record.ancestry:
        plan.append(shortened(before, knows_the_scans))
    values = {name: value for decision in plan for name, value in decision.settings.items()}
    whole_iterations = "iterations" in given or before.preset == "paper"
    values |= METHODS[before.method].both if are_different else {}
    planned = before.changed(minutes=0.0, batch_size=0, final_registration=whole_iterations, **values)
    if given.get("minutes") and before.preset == "fast":
        work = budget.Workload(parent.space.shape, parent.space.slice_axis, scans, len(parent.table))
        fixed = METHODS[before.method].both | dict(given)
        plan.append(budget.decision(lambda more: planned.changed(**more | fixed), lambda _: work, may_enlarge=False))
        planned = planned.changed(**plan[-1].settings | METHODS[before.method].both)
    settings = planned.changed(**given)
    if changed := [name for name in FIXED if settings.by_name()[name] != before.by_name()[name]]:
        raise InputError(
            f"{changed[0]} cannot change with --from, because the networks in {parent.folder} depend on it. "
            "Remove that setting."
        )
    check_together(settings)
    return settings, plan


def without(dataset: Dataset, corrected: Mapping[Case, Corrected]) -> Dataset:
    """Remove the corrected scans from the test scans, and from the training scans unless none would be left."""
    frames = {(case.image.resolve(), case.frame) for case in corrected}
    train = [case for case in dataset.train if (case.image.resolve(), case.frame) not in frames]
    test = [case for case in dataset.test if case.image.resolve() not in {file for file, _ in frames}]
    return replace(dataset, train=train or dataset.train, test=test)


def _with_present_atlases(parent: Run, split: Split) -> Record:
    """The parent's record, with its atlases' files as they are now."""
    record = parent.record
    held = () if parent.has_atlas_files else (record.atlas_digests or (("", ""),))[:1]
    drawn = [read_labelled_case(case, record.orientation)[1] for case in split.atlases[len(held) :]]
    table = record.table
    if not held and not table.merge.ids and changes_to(atlas_files(parent)[:1], record.orientation) == OLDER_NAMES:
        table = renamed(table, drawn[0])
    for labels in drawn:
        check_known(table, labels)
    return replace(record, table=table, atlas_digests=(*held, *map(digests, drawn)))


def _for_new_scans(parent: Run, cases: Sequence[Case]) -> tuple[Space, Mismatch]:
    """The parent's working space, with its atlas adapted to other scans if they differ from it."""
    space, orientation, classes = parent.space, parent.record.orientation, np.array(parent.array("reference_classes"))
    given = Adapted(space.atlas, space.preprocessing.window)
    changed = adapted(given, classes, cases, orientation, parent.settings.space.hounsfield)
    if not changed.mismatch.causes:
        return space, changed.mismatch
    steps = space.preprocessing.coarse_spacing
    steps = steps and tuple(changed.mismatch.size * step for step in steps)
    preprocessing = replace(space.preprocessing, window=changed.window, coarse_spacing=steps)
    return replace(space, atlas=as_stored(changed.atlas), preprocessing=preprocessing, samples=None), changed.mismatch


def _with_space(record: Record, space: Space, mismatch: Mismatch) -> Record:
    before = record.geometry
    geometry = Geometry.of(space, before.atlas_affine if before.atlas_in_itk is None else before.atlas_in_itk)
    modality = "CT" if space.preprocessing.window else "MR"
    fingerprint = record.fingerprint and replace(record.fingerprint, modality=modality, mismatch=mismatch)
    return replace(record, geometry=geometry, fingerprint=fingerprint)


def continued(
    parent: Run, split: Split, corrected: Mapping[Case, Corrected], given: Mapping[str, Any]
) -> tuple[Record, dict[str, np.ndarray]]:
    """As `design`. The `corrected` scans join the atlases of `split`."""
    before = parent.record = _with_present_atlases(parent, split)
    drawn = [Labelled.atlas(parent, 0)]
    drawn += [Labelled.read(case, before.table, before.orientation) for case in split.atlases[1:]]
    if drawn[0].classes.shape != parent.space.atlas.data.shape:
        raise InputError(f"{split.atlases[0].image} has changed since {parent.folder} was trained. Restore the file.")
    known = {case.image.resolve() for case in before.split.everyone if str(case.image) in before.hashes}
    new = [case for case in split.train if case.image.resolve() not in known]
    space, mismatch = _for_new_scans(parent, new) if 2 * len(new) > len(split.train) else (parent.space, Mismatch())
    further = like_the_cohort(space, drawn[1:], split.train, before.orientation)
    further += [space.scale(one.labelled.scan) for one in corrected.values()]
    arrays = atlas_arrays(space, before.table, [*drawn, *(one.labelled for one in corrected.values())], further)
    split = replace(split, atlases=[*split.atlases, *corrected])
    held = {} if parent.has_atlas_files else {str(path): before.hashes[str(path)] for path in split.atlases[0].files}
    hashes = input_hashes(split, before.settings.method, held)
    for index, (case, one) in enumerate(corrected.items(), start=len(drawn)):
        arrays |= one.arrays(index)
        correction = arrays[f"corrected-{index}"]
        frame = "" if case.frame is None else f", frame {case.frame + 1}"
        hashes[f"the correction of {case.name}{frame}"] = hashlib.sha256(correction.tobytes()).hexdigest()[:24]
    settings, plan = continued_plan(parent, given, not new, bool(mismatch.causes), len(split.train))
    if mismatch.causes:
        before = _with_space(before, space, mismatch)
    record = replace(
        before,
        settings=settings,
        plan=(
            *decisions.inputs(before.contrasts.names, split.train, before.geometry.preprocessing.registers_contrasts),
            *decisions.adaptation(mismatch),
            *as_applied(plan, settings),
        ),
        one_shot=before.one_shot and len(split.atlases) == len(before.split.atlases),
        published=None,
        split=split,
        versions=versions(),
        hashes=hashes,
        given=tuple(sorted(given)),
        ancestry=(*before.ancestry, Ancestor(parent.outcome.id, str(parent.folder.absolute()), about_training(parent))),
        corrections={case.key: one.source for case, one in corrected.items()},
        outcome=None,
        format=FORMAT,
        retired={},
    )
    return replace(record, learned=identities(record, learned_scans(parent))), arrays
