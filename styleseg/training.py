"""Train a run, or resume it."""

import hashlib
import importlib
import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_util.datasets import NAMED
from data_util.errors import InputError
from data_util.header import check_orientation
from styleseg import plan, sources
from styleseg.blas import one_blas_thread
from styleseg.cohort import Cohort
from styleseg.config_file import read_config
from styleseg.console import counted, duration, say
from styleseg.methods import METHODS
from styleseg.run import RUNS, Run, exclusive
from styleseg.settings import Settings, checked, resolve

if TYPE_CHECKING:
    from styleseg.engine.cluster import Cluster

PathLike = str | Path
STRATEGIES = ("auto", "single", "mirrored", "multi-worker")
_HARMLESS = ("checkpoint_seconds",)  # settings that may change between a run's start and its resume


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
    if METHODS[method].lesions != bool(lesions) or (not lesions and (anatomy_from or lesion_id is not None)):
        raise InputError(
            "--method anatomy-lesion and --lesions go together, and --lesion-id and --anatomy-from need them. "
            "Give both."
        )
    teacher = Run.open(anatomy_from) if anatomy_from else None
    if not (source := dataset or teacher):
        raise InputError(f"--dataset is missing. Give a folder, or one of {', '.join(NAMED)}.")
    name = (source.folder if isinstance(source, Run) else Path(source)).resolve().name
    folder = Path(out) if out else RUNS / (name if method == Settings.method else f"{name}-{method}")
    atlases, labels = ([str(p) for p in ([x] if isinstance(x, str | Path) else x)] for x in (atlas, atlas_labels))
    data = sources.open_source(source, data_dir, atlases, label_names, merge)
    chosen = sources.named_atlases(data, atlases, labels)
    if teacher:
        data, own = sources.labelled_by(teacher, data, orientation)
        chosen = chosen or own
    one_shot = METHODS[method].one_shot
    split = plan.check(data, chosen, Path(lesions) if lesions else None, one_shot, orientation)
    if check:
        plan.design(data, split, given, orientation, lesion_id)
        say(
            f"No problems in {len(split.atlases)} labelled, "
            f"{len(split.train)} training and {len(split.test)} test scans."
        )
        return folder

    from styleseg.engine.cluster import Cluster, has_gpu

    if data.published and has_gpu():
        given.setdefault("preset", "paper")
    record, arrays = plan.design(data, split, given, orientation, lesion_id)
    record["fingerprints"] = plan.fingerprints(split, one_shot)
    cluster = Cluster(strategy)
    if record["settings"]["batch_size"] % cluster.replicas:
        raise InputError(
            f"batch_size must be a multiple of the {cluster.replicas} replicas. Change it, or leave it out."
        )
    record["settings"]["batch_size"] = record["settings"]["batch_size"] or cluster.replicas
    with ExitStack() as stack:
        if cluster.chief:
            stack.enter_context(exclusive(folder))
            if overwrite or not (folder / "run.json").exists():
                Run.create(folder, record, arrays)
        cluster.mean()
        run = Run(folder)
        _require_same(run, json.loads(json.dumps(record)))
        if run.finished:
            say(f"{folder} is already trained, with these settings and scans. Give --overwrite to train it again.")
        else:
            _fit(run, cluster, started)
    return folder


def _require_same(run: Run, record: dict[str, Any]) -> None:
    """A folder holds one training. Its files may have moved, but their contents may not have changed."""
    before, now = run.settings.to_json(), record["settings"]
    changes = [
        f"{key} was {before[key]} and is now {now[key]}"
        for key in now
        if now[key] != before[key] and key not in _HARMLESS
    ]
    if list(run.record["fingerprints"].values()) != list(record["fingerprints"].values()):
        old, new = run.record["fingerprints"], record["fingerprints"]
        changed = [path for path in {**old, **new} if old.get(path) != new.get(path)]
        changes.append(f"the data has changed, starting with {(changed or list(new))[0]}")
    elif not changes:
        changes += [f"its {key} differed" for key in ("labels", "orientation") if run.record[key] != record[key]]
    if changes:
        raise InputError(
            f"{run.folder} holds another training: {'; '.join(changes[:3])}. Give another --out, "
            "or --overwrite to replace it."
        )
    # The same contents under today's paths.
    run.record |= {key: record[key] for key in ("split", "fingerprints")}
    run.settings = replace(run.settings, **{key: now[key] for key in _HARMLESS})


def _fit(run: Run, cluster: "Cluster", started: float) -> None:
    from network.precision import precision
    from styleseg.engine.job import Job
    from styleseg.engine.loop import Loop
    from styleseg.inference.predictor import typical_signals
    from styleseg.inference.tensors import Atlases

    import keras

    settings, cohort = run.settings, Cohort(run, run.cases("train"), labelled=not run.record["one_shot"])
    patients = Cohort(run, run.cases("patients"), labelled=True)
    if cluster.chief:
        grid = " x ".join(map(str, run.space.shape))
        say(
            f"Training {settings.method} ({settings.preset}) on {counted(len(cohort), 'scan')}: "
            f"{counted(len(run.table) - 1, 'structure')}, a grid of {grid}, {counted(cluster.replicas, 'device')}."
        )
    cohort.prepare(cluster.worker, cluster.workers)
    patients.prepare(cluster.worker, cluster.workers)
    cluster.mean()
    keras.utils.set_random_seed(settings.seed)
    job = Job(run, cohort, Atlases(run), cluster, patients)
    with cluster.strategy.scope(), precision(settings.precision):
        stages = list(importlib.import_module(f"styleseg.methods.{METHODS[settings.method].module}").stages(job))
    loop = Loop(job, stages, started)
    loop.run()
    if cluster.chief:
        weights = hashlib.sha256(json.dumps([run.record["space"], run.record["labels"]]).encode())
        for name, model in loop.models.items():
            run.save_model(model, name)
            for array in model.get_weights():
                weights.update(array.tobytes())
        run.record["models"] = {name: model.count_params() for name, model in loop.models.items()}
        typical = typical_signals(run, patients or cohort, loop.models)
        run.finish(id=weights.hexdigest()[:16], typical=typical, seconds=round(loop.elapsed(), 1))
        say(f"Trained in {duration(loop.elapsed())}. The run is in {run.folder}.")
    cluster.mean()
