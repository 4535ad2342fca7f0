"""Train a run, or resume it."""

import importlib
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data_util.datasets.layouts import NAMED
from data_util.errors import InputError, noted
from data_util.formats.header import check_orientation
from styleseg.methods import METHODS, hooks_of
from styleseg.methods.hooks import Found
from styleseg.planning import checks, sources
from styleseg.planning.config_file import read_config
from styleseg.planning.design import design
from styleseg.planning.presets import resolve
from styleseg.planning.resuming import resumed
from styleseg.planning.setting_checks import checked
from styleseg.planning.survey import odd_scans
from styleseg.results.teacher import labelled_by
from styleseg.run.cohort import Cohort
from styleseg.run.folder import RUNS, Run, exclusive
from styleseg.run.record import Outcome
from styleseg.run.settings import Settings
from styleseg.runtime.console import counted, duration, say
from styleseg.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from styleseg.engine.cluster import Cluster

PathLike = str | Path
STRATEGIES = ("auto", "single", "mirrored", "multi-worker")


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
    overwrite: bool = False,
    check: bool = False,
    **settings: Any,
) -> Path:
    """Train on `dataset`, a name or a folder, and give the run folder. The same call resumes an unfinished run.

    The arguments are train.py's options, and `settings` takes any name in docs/settings.md.
    Bad input raises `InputError`.
    """
    started = time.monotonic()
    given = {**(read_config(Path(config)) if config else {}), **checked(settings)}
    method = resolve(given).method
    check_orientation(orientation)
    if strategy not in STRATEGIES:
        raise InputError(f"--strategy {strategy} is not known. Choose from {', '.join(STRATEGIES)}.")
    hooks = hooks_of(method)
    if hooks.takes_extra_set != bool(lesions) or (not lesions and (anatomy_from or lesion_id is not None)):
        raise InputError(
            "--method anatomy-lesion and --lesions go together, and --lesion-id and --anatomy-from need them. "
            "Give both."
        )
    teacher = Run.open(anatomy_from) if anatomy_from else None
    if not (source := dataset or teacher):
        raise InputError(f"--dataset is missing. Give a folder, or one of {', '.join(NAMED)}.")
    name = (source.folder if isinstance(source, Run) else Path(source)).resolve().name
    folder = Path(out) if out else RUNS / (name if method == Settings.method else f"{name}-{method}")
    atlases, labels = _listed(atlas), _listed(atlas_labels)
    with noted() as warnings:
        data = sources.open_source(source, data_dir, atlases, label_names, merge)
        chosen = sources.named_atlases(data, atlases, labels)
        if teacher:
            data, own = labelled_by(teacher, data, orientation)
            chosen = chosen or own
        extra = hooks.extra_set(Path(lesions), orientation) if lesions else Found()
        split = checks.check(data, chosen, extra, METHODS[method].one_shot, orientation)
        if check:
            checks.report(*design(data, split, given, orientation, lesion_id), warnings)
            return folder

    from styleseg.engine.cluster import Cluster
    from styleseg.engine.devices import has_gpu

    if data.published and has_gpu():
        given.setdefault("preset", "paper")
    record, arrays = design(data, split, given, orientation, lesion_id)
    cluster = Cluster(strategy)
    batch_size = record.settings.batch_size or cluster.replicas
    if batch_size % cluster.replicas:
        raise InputError(
            f"batch_size must be a multiple of the {cluster.replicas} replicas. Change it, or leave it out."
        )
    record = replace(record, settings=replace(record.settings, batch_size=batch_size))
    with ExitStack() as stack:
        if cluster.chief:
            stack.enter_context(exclusive(folder))
            if overwrite or not (folder / "run.json").exists():
                Run.create(folder, record, arrays)
        cluster.mean()
        run = Run(folder)
        run.record = resumed(run, record)
        if run.finished:
            say(f"{folder} is already trained, with these settings and scans. Give --overwrite to train it again.")
        else:
            _fit(run, cluster, started)
    return folder


def _listed(paths: PathLike | Sequence[PathLike]) -> list[str]:
    return [str(paths)] if isinstance(paths, str | Path) else [str(path) for path in paths]


def _fit(run: Run, cluster: "Cluster", started: float) -> None:
    from network.precision import precision
    from styleseg.engine.devices import device_name, warn_of_an_unused_gpu
    from styleseg.engine.loop import Loop
    from styleseg.inference.tensors import Atlases
    from styleseg.methods.parts.finder import Finder
    from styleseg.methods.parts.job import Job

    import keras

    settings, hooks = run.settings, hooks_of(run.settings.method)
    cohort = Cohort(run, run.split.train, labelled=not run.record.one_shot)
    extra = Cohort(run, run.split.extra, labelled=True, place=hooks.place_extra)
    if cluster.chief:
        grid = " x ".join(map(str, run.space.shape))
        say(
            f"Training {settings.method} ({settings.preset} preset) on {counted(len(cohort), 'scan')}: "
            f"{counted(len(run.table) - 1, 'structure')}, a grid of {grid}, {counted(cluster.replicas, 'device')} "
            f"({device_name()})."
        )
        warn_of_an_unused_gpu(settings.preset)
    cohort.prepare(cluster.worker, cluster.workers)
    extra.prepare(cluster.worker, cluster.workers)
    cluster.mean()
    if cluster.chief and not settings.find:
        found = np.array([cohort.placed(scan).correlation for scan in range(len(cohort))])
        checks.warn_of_odd_scans(odd_scans(cohort.cases, found), len(cohort))
    keras.utils.set_random_seed(settings.seed)
    job = Job(run, cohort, Atlases(run), cluster, extra)
    with cluster.strategy.scope(), precision(settings.precision):
        stages = []
        if settings.find:
            finder = Finder(job)
            job, stages = finder.job, list(finder.stages())
        stages += importlib.import_module(f"styleseg.methods.{METHODS[settings.method].module}").stages(job)
    loop = Loop(run, cluster, stages, started)
    loop()
    if cluster.chief:
        for name, model in loop.models.items():
            run.save_model(model, name)
        weights = [array for model in loop.models.values() for array in model.get_weights()]
        sizes = {name: model.count_params() for name, model in loop.models.items()}
        typical = hooks.predictor(run, loop.models).typical_signals(extra or job.cohort)
        run.finish(Outcome(run.record.run_id(weights), sizes, typical, round(loop.elapsed(), 1)))
        say(f"Trained in {duration(loop.elapsed())}. The run is in {run.folder}.")
    cluster.mean()
