"""Train a run, or resume it."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data_util.console import say
from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.layouts import NAMED, Dataset
from data_util.errors import InputError, noted
from data_util.events import emit
from data_util.files.atomic import write_text
from data_util.files.links import absence
from data_util.formats.header import check_orientation
from styleseg.methods import METHODS, hooks_of
from styleseg.methods.hooks import Found
from styleseg.planning import checks, continuing, sources
from styleseg.planning.config_file import read_config
from styleseg.planning.design import design
from styleseg.planning.moves import with_moved_scans
from styleseg.planning.presets import resolve
from styleseg.planning.resuming import check_unchanged, resumed
from styleseg.planning.setting_checks import checked
from styleseg.results.labeller import labelled_by
from styleseg.results.update import bring_up_to_date
from styleseg.run.folder import RUNS, Run, exclusive, successor
from styleseg.run.labelled import Corrected
from styleseg.run.plan import BetterAligned
from styleseg.run.record import Record
from styleseg.run.settings import Settings
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.runtime.threads import one_blas_thread
from styleseg.study.opening import open_study
from styleseg.study.snapshot import Snapshot, State
from styleseg.study.store import Study
from styleseg.study.teaching import gather_corrections
from styleseg.study.training_text import about_training

if TYPE_CHECKING:
    from styleseg.engine.cluster import Cluster

PathLike = str | Path
Given = dict[str, Any]  # the user's settings, by name
Designed = tuple[Record, dict[str, np.ndarray]]
STRATEGIES = ("auto", "single", "mirrored", "multi-worker")


@dataclass(frozen=True)
class _Inputs:
    """The options of `train` that say where scans and labels come from."""

    dataset: PathLike | None
    data_dir: PathLike | None
    atlases: list[str]
    labels: list[str]
    label_names: PathLike | None
    merge: PathLike | None
    orientation: str | None
    lesions: PathLike | None
    lesion_id: int | None
    anatomy_from: PathLike | None
    frames: list[int]
    contrasts: list[str]
    register_contrasts: bool
    leave_out: list[str]


@dataclass(frozen=True)
class _Prepared:
    """Checked inputs. `design` takes the user's settings, and gives the run's record and its atlas's arrays."""

    folder: Path
    design: Callable[..., Designed]
    is_published: bool = False


@one_blas_thread()
def train(
    dataset: PathLike | None = None,
    *,
    atlas: PathLike | Sequence[PathLike] = (),
    atlas_labels: PathLike | Sequence[PathLike] = (),
    out: PathLike | None = None,
    data_dir: PathLike | None = None,
    config: PathLike | None = None,
    label_names: PathLike | None = None,
    merge: PathLike | None = None,
    lesions: PathLike | None = None,
    lesion_id: int | None = None,
    anatomy_from: PathLike | None = None,
    orientation: str | None = None,
    strategy: str = "auto",
    from_run: PathLike | None = None,
    corrected: PathLike | None = None,
    overwrite: bool = False,
    check: bool = False,
    contrasts: str | Sequence[str] = (),
    register_contrasts: bool = False,
    atlas_frame: int | Sequence[int] = (),
    leave_out: PathLike | Sequence[PathLike] = (),
    **settings: Any,
) -> Path:
    """Train on `dataset`, a name or a folder, and give the run folder. The same call resumes an unfinished run.

    The arguments are train.py's options, and `settings` takes any name in docs/settings.md.
    `from_run` is --from. Bad input raises `InputError`.
    """
    started = time.monotonic()
    given = {**(read_config(Path(config)) if config else {}), **checked(settings)}
    check_orientation(orientation)
    if strategy not in STRATEGIES:
        raise InputError(f"--strategy {strategy} is not known. Choose from {', '.join(STRATEGIES)}.")
    named = _listed(atlas), _listed(atlas_labels)
    frames = [atlas_frame] if isinstance(atlas_frame, int) else list(atlas_frame)
    endings = [word for listed in _listed(contrasts) for word in listed.split(",")]
    inputs = _Inputs(
        dataset,
        data_dir,
        *named,
        label_names,
        merge,
        orientation,
        lesions,
        lesion_id,
        anatomy_from,
        frames,
        endings,
        register_contrasts,
        _listed(leave_out),
    )
    if corrected and not from_run:
        raise InputError("--corrected needs --from, the run that made the predictions. Give both.")
    parent = Run.open(from_run) if from_run else None
    emit("step", name="checking")
    with noted() as warnings:
        prepared = (
            _from_parent(parent, inputs, given, corrected, check)
            if parent
            else _from_nothing(inputs, given, out, overwrite)
        )
        folder = Path(out) if out else prepared.folder
        if parent and folder.resolve().is_relative_to(parent.folder.resolve()):
            raise InputError(f"--out {folder} would change {parent.folder}, which --from leaves alone. Give another.")
        if check:
            checks.report(*prepared.design(given), warnings)
            return folder

    from network.gpu import has_gpu
    from styleseg.engine.cluster import Cluster

    if prepared.is_published and has_gpu():
        given.setdefault("preset", "paper")
    record, arrays = prepared.design(given)
    cluster = Cluster(strategy)
    batch_size = record.settings.engine.batch_size or cluster.replicas
    if batch_size % cluster.replicas:
        raise InputError(
            f"batch_size must be a multiple of the {cluster.replicas} replicas. Change it, or leave it out."
        )
    record = replace(record, settings=record.settings.changed(batch_size=batch_size))
    with cluster.noticing_losses(), ExitStack() as stack:
        if cluster.chief:
            stack.enter_context(exclusive(folder))
            if overwrite or not (folder / "run.json").exists():
                Run.create(folder, record, arrays, parent)
        cluster.mean()
        run = Run(folder)
        run.record = resumed(run, record, given)
        if run.finished:
            say(f"{folder} is already trained, with these settings and scans. Give --overwrite to train it again.")
            return folder
        _fit(run, cluster, started, functools.partial(prepared.design, given))
    return folder


def _fit(run: Run, cluster: "Cluster", started: float, designed: Callable[[float], Designed]) -> None:
    """`designed` plans the run anew, given the gain of a localiser that has failed its trial."""
    from styleseg.methods.running import fit

    try:
        fit(run, cluster, started)
    except BetterAligned as trial:
        record, arrays = designed(trial.gain)
        cluster.mean()
        if cluster.chief:
            say("The localiser places these scans worse than alignment does, so training starts again without it.")
            settings = record.settings.changed(batch_size=run.settings.engine.batch_size)
            Run.create(run.folder, replace(record, settings=settings), arrays)
        cluster.mean()
        fit(Run(run.folder), cluster, started)
    if cluster.chief:
        write_text(run.folder / METHODS_TEXT, about_training(Run(run.folder)) + "\n")


@one_blas_thread()
def resume(folder: Path, cases: Sequence[Case]) -> None:
    """Finish a training from its own record, whatever has been added or corrected since it began.

    A scan that was renamed is looked for among the `cases`.
    """
    from styleseg.engine.cluster import Cluster

    started = time.monotonic()
    with exclusive(folder):
        run = Run(folder)
        record = run.record = with_moved_scans(run.record, cases)
        check_unchanged(run)
        table, settings = record.table, record.settings.by_name()
        data = Dataset([], [], table.names_by_id, table.merge, drawn=dict(table.drawn), contrasts=record.contrasts)
        given = {name: settings[name] for name in record.given}
        registers = record.geometry.handling.registers_contrasts

        def designed(gain: float) -> Designed:
            return design(data, record.split, given, record.orientation, None, gain, registers)

        _fit(run, Cluster("auto"), started, designed)


def _listed(paths: PathLike | Sequence[PathLike]) -> list[str]:
    return [str(paths)] if isinstance(paths, str | Path) else [str(path) for path in paths]


def _contrasts(words: Sequence[str], resumed: Path | None) -> Contrasts | None:
    """None leaves it to the dataset's layout. A run that was begun on the first channel alone goes on so."""
    if words:
        return Contrasts.named(words)
    return (
        Contrasts()
        if resumed and (resumed / "run.json").is_file() and not Run(resumed).record.contrasts.names
        else None
    )


def _from_nothing(inputs: _Inputs, given: Given, out: PathLike | None, overwrite: bool) -> _Prepared:
    method, orientation, lesions = resolve(given).method, inputs.orientation, inputs.lesions
    hooks = hooks_of(method)
    has_lesion_options = inputs.anatomy_from or inputs.lesion_id is not None
    if hooks.takes_extra_set != bool(lesions) or (has_lesion_options and not lesions):
        raise InputError(
            "--method anatomy-lesion and --lesions go together, and --lesion-id and --anatomy-from need them. "
            "Give both."
        )
    labeller = Run.open(inputs.anatomy_from) if inputs.anatomy_from else None
    if not (source := inputs.dataset or labeller):
        raise InputError(f"--dataset is missing. Give a folder, or one of {', '.join(NAMED)}.")
    name = (source.folder if isinstance(source, Run) else Path(source)).resolve().name
    folder = Path(out) if out else RUNS / (name if method == Settings.method else f"{name}-{method}")
    contrasts = _contrasts(inputs.contrasts, None if overwrite else folder)
    if hooks.takes_extra_set:
        if contrasts and contrasts.names:
            raise InputError(f"{method} learns anatomy from one contrast. Leave --contrasts out.")
        contrasts = Contrasts()
    data = sources.open_source(source, inputs.data_dir, inputs.atlases, inputs.label_names, inputs.merge, contrasts)
    if inputs.register_contrasts and not data.contrasts.names:
        raise InputError("--register-contrasts needs several contrasts. Name them, as in --contrasts t2,adc.")
    chosen = sources.named_atlases(data, inputs.atlases, inputs.labels, inputs.frames)
    data = sources.left_out(data, inputs.leave_out)
    if labeller:
        data, own = labelled_by(labeller, data, orientation)
        chosen = chosen or own
    extra = hooks.extra_set(Path(lesions), orientation) if lesions else Found()
    split = checks.check(data, chosen, extra, METHODS[method].one_shot, orientation)
    return _Prepared(
        folder=folder,
        design=lambda settings, gain=None: design(
            data, split, settings, orientation, inputs.lesion_id, gain, inputs.register_contrasts
        ),
        is_published=bool(data.published),
    )


def _study_at(place: Path, is_only_checked: bool) -> Study:
    """What a run learns from must be in the record, so that it can be withdrawn."""
    if not place.exists():
        raise InputError(absence(place))
    study = open_study(place.parent if place.is_file() else place)
    if study.exists and place.is_dir() and not is_only_checked and os.access(place, os.W_OK):
        bring_up_to_date(study)
    return study


def _from_parent(parent: Run, inputs: _Inputs, given: Given, corrected: PathLike | None, check: bool) -> _Prepared:
    method, orientation = continuing.continued_plan(parent, given, False)[0].method, parent.record.orientation
    if hooks_of(method).takes_extra_set:
        raise InputError(f"--from cannot go on from {parent.folder}, a run of {method}. Train it from scratch.")
    kept = [
        inputs.label_names,
        inputs.merge,
        inputs.lesions,
        inputs.lesion_id,
        inputs.anatomy_from,
        inputs.contrasts,
        inputs.register_contrasts,
    ]
    if any(kept) or inputs.orientation not in (None, orientation):
        raise InputError(
            f"--from keeps the labels, contrasts and orientation of {parent.folder}. Leave their options out."
        )
    study, data = _study_at(Path(corrected), check) if corrected else None, None
    recorded = [scan.sources[0].case for scan in study.scans()] if study else []
    if inputs.dataset:
        like, contrasts = [parent.split.atlases[0].name], parent.record.contrasts
        data = sources.open_source(inputs.dataset, inputs.data_dir, like, None, None, contrasts)
    elif parent.is_packed and not corrected:
        raise InputError(f"{parent.folder} is a packed model, and brings no scans. Give yours as --dataset.")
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
    return _Prepared(successor(parent.folder), functools.partial(continuing.continued, parent, split, corrections))
