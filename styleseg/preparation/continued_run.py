"""Prepare a run that starts from the weights of a finished one, and perhaps from corrections."""

import functools
import os
from dataclasses import astuple, replace
from pathlib import Path

from data_util.datasets.layouts import Dataset
from data_util.errors import InputError
from data_util.files.links import absence
from styleseg.methods import METHODS, hooks_of
from styleseg.methods.hooks import Found
from styleseg.planning import checks, continuing, sources
from styleseg.planning.moves import with_moved_scans
from styleseg.preparation.inputs import Definition, Given, Prepared, Scans
from styleseg.results.update import bring_up_to_date
from styleseg.run.folder import Run, successor
from styleseg.run.labelled import Corrected
from styleseg.runtime.arguments import PathLike
from styleseg.study.opening import open_study
from styleseg.study.snapshot import Snapshot, State
from styleseg.study.store import Study
from styleseg.study.training_labels import gather_corrections


def _study_at(place: Path, is_only_checked: bool) -> Study:
    """What a run learns from must be in the record, so that it can be withdrawn."""
    if not place.exists():
        raise InputError(absence(place))
    study = open_study(place.parent if place.is_file() else place)
    if study.exists and place.is_dir() and not is_only_checked and os.access(place, os.W_OK):
        bring_up_to_date(study)
    return study


def check_not_redefined(parent: Run, defined: Definition) -> None:
    is_same_orientation = defined.orientation == parent.record.orientation
    if any(astuple(replace(defined, orientation=None) if is_same_orientation else defined)):
        raise InputError(
            f"--from keeps the labels, contrasts and orientation of {parent.folder}. Leave their options out."
        )


def prepare(parent: Run, inputs: Scans, given: Given, corrected: PathLike | None, check: bool) -> Prepared:
    method, orientation = continuing.continued_plan(parent, given, False)[0].method, parent.record.orientation
    if hooks_of(method).takes_extra_set:
        raise InputError(
            f"--from cannot continue {parent.folder}, because its method is {method}. Train it from scratch."
        )
    study, data = _study_at(Path(corrected), check) if corrected else None, None
    recorded = [scan.sources[0].case for scan in study.scans()] if study else []
    if inputs.dataset:
        like, contrasts = [parent.record.like], parent.record.contrasts
        data = sources.open_source(inputs.dataset, inputs.data_dir, like, None, None, contrasts)
    elif parent.is_packed and not corrected:
        raise InputError(f"{parent.folder} is a packed model, which contains no scans. Give your scans as --dataset.")
    parent.record = with_moved_scans(parent.record, [*recorded, *(data.train if data else ())])
    if data is None:
        own = [*parent.split.train, *(case for case in parent.split.corrected if case.image.exists())]
        data = Dataset(recorded if parent.is_packed else own, parent.split.test, contrasts=parent.record.contrasts)
    atlases = [case for case in parent.split.atlases if case.labels]
    named = sources.named_atlases(data, inputs.atlases, inputs.labels, inputs.frames)
    atlases += [case for case in named if case not in atlases]
    data = sources.left_out(data, inputs.leave_out)
    if study and corrected:
        scans = [*parent.split.everyone, *data.train, *data.test]
        corrections = gather_corrections(study, Path(corrected), parent, scans, atlases, may_predict=not check)
        unwanted = Snapshot.of(study).having(State.LEFT_OUT, State.MISSING, State.COPY)
        data = replace(sources.without_scans(data, {Path(one.image).resolve() for one in unwanted}), test=data.test)
    else:
        corrections = Corrected.all_of(parent)
    # A corrected scan that has since become an atlas has labels of its own.
    drawn = {atlas.key for atlas in atlases}
    corrections = {case: one for case, one in corrections.items() if case.key not in drawn}
    data, held_by = continuing.without(data, corrections), None if parent.has_atlas_files else parent
    split = checks.check(data, atlases, Found(), METHODS[method].one_shot, orientation, held_by)
    return Prepared(successor(parent.folder), functools.partial(continuing.continued, parent, split, corrections))
