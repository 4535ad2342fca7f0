"""Train a run, or resume it."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_util.console import say
from data_util.datasets.case import Case
from data_util.errors import InputError, noted
from data_util.events import emit
from data_util.files.atomic import write_text
from data_util.formats.options import VoxelSize, as_one_option
from styleseg.planning import checks
from styleseg.planning.budget import THOROUGH_MINUTES
from styleseg.planning.config_file import read_config
from styleseg.planning.moves import with_moved_scans
from styleseg.planning.resuming import check_unchanged, resumed
from styleseg.planning.setting_checks import checked
from styleseg.preparation import continued_run, new_run
from styleseg.preparation.inputs import Definition, Scans
from styleseg.run.folder import Run, exclusive
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.runtime.arguments import PathLike, listed, words_of
from styleseg.runtime.threads import one_blas_thread
from styleseg.study.training_text import about_training

if TYPE_CHECKING:
    from styleseg.engine.cluster import Cluster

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
    from_run: PathLike | None = None,
    corrected: PathLike | None = None,
    overwrite: bool = False,
    check: bool = False,
    contrasts: str | Sequence[str] = (),
    register_contrasts: bool = False,
    atlas_frame: int | Sequence[int] = (),
    leave_out: PathLike | Sequence[PathLike] = (),
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
    **settings: Any,
) -> Path:
    """Train on `dataset`, a name or a folder, and give the run folder. The same call resumes an unfinished run.

    The arguments are train.py's options, and `settings` takes any name in docs/settings.md.
    `from_run` is --from. Bad input raises `InputError`.
    """
    started = time.monotonic()
    given = {**(read_config(Path(config)) if config else {}), **checked(settings)}
    orientation = as_one_option(orientation, None, volume, voxel_size)
    if strategy not in STRATEGIES:
        raise InputError(f"--strategy {strategy} is not known. Choose from {', '.join(STRATEGIES)}.")
    frames = [atlas_frame] if isinstance(atlas_frame, int) else list(atlas_frame)
    scans = Scans(dataset, data_dir, listed(atlas), listed(atlas_labels), frames, listed(leave_out))
    endings = words_of(contrasts)
    defined = Definition(label_names, merge, lesions, lesion_id, anatomy_from, endings, register_contrasts, orientation)
    if corrected and not from_run:
        raise InputError("--corrected needs --from, the run that made the predictions. Give both.")
    parent = Run.open(from_run) if from_run else None
    emit("step", name="checking")
    with noted() as warnings:
        if parent:
            continued_run.check_not_redefined(parent, defined)
            prepared = continued_run.prepare(parent, scans, given, corrected, check)
        else:
            prepared = new_run.prepare(scans, defined, given, out, overwrite)
        folder = Path(out) if out else prepared.folder
        if parent and folder.resolve().is_relative_to(parent.folder.resolve()):
            raise InputError(f"--out {folder} would change {parent.folder}, which --from keeps. Give another --out.")
        if check:
            checks.report(*prepared.design(given), warnings)
            return folder

    from network.gpu import has_gpu
    from styleseg.engine.cluster import Cluster

    if prepared.is_published and has_gpu():
        given.setdefault("preset", "paper")
    if has_gpu():
        is_resumed, is_new = (
            not overwrite and (folder / "run.json").exists(),
            not parent and given.get("preset") != "paper",
        )
        if "minutes" in Run(folder).record.given if is_resumed else is_new:
            given.setdefault("minutes", THOROUGH_MINUTES)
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
        _fit(run, cluster, started)
    return folder


def _fit(run: Run, cluster: "Cluster", started: float) -> None:
    from styleseg.methods.running import fit

    fit(run, cluster, started)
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
        run.record = with_moved_scans(run.record, cases)
        check_unchanged(run)
        _fit(run, Cluster("auto"), started)
