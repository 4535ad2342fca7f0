"""What the page's buttons ask a worker to do."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from data_util.datasets.case import Case
from data_util.datasets.contrasts import FIRST
from data_util.errors import InputError
from styleseg.planning.budget import THOROUGH_MINUTES
from styleseg.run.folder import Run
from styleseg.study.drawings import has_labels
from styleseg.study.snapshot import State
from styleseg.workbench.brought_atlas import brought_atlas
from styleseg.workbench.workspace import Workspace

TRAINING = ("train", "improve", "resume")


@dataclass(frozen=True)
class Task:
    """Every kind ends by segmenting `scans` with `run` into `out`. `options` are the keywords of `styleseg.train`."""

    kind: str
    scans: str
    run: str
    out: str
    orientation: str | None
    options: dict[str, Any] = field(default_factory=dict)
    count: int = 0  # of the scans


@dataclass(frozen=True)
class Tasks:
    """`config` is the user's file of settings for a first training, and `registers` its --register-contrasts."""

    workspace: Workspace
    config: Path | None
    registers: bool

    def _task(self, kind: str, run: Path, **options: Any) -> Task:
        space = self.workspace
        return Task(
            kind, str(space.folder), str(run), str(space.study.folder), space.orientation, options, len(space.found)
        )

    def _into_a_new_run(self, kind: str, **options: Any) -> Task:
        home = self.workspace.home
        folder = home.free_run()
        home.change(runs=list(dict.fromkeys([*home.claim().runs, home.relative(folder)])))
        return self._task(kind, folder, overwrite=True, **options)

    def _current(self) -> Run:
        if (run := self.workspace.runs().current) is None:
            raise InputError("no training has finished yet. Label a scan, and train on it.")
        return run

    def train(self, atlas: Case, thorough: bool = False) -> Task:
        """From scratch. Any finished run stays as it is."""
        space = self.workspace
        labels = space.drawings.path(atlas, list(space.cases().values()))
        if not labels.exists() or not has_labels(labels):
            raise InputError(f"{atlas.name} has no labels yet. Draw them, or take them from a file.")
        return self._train(replace(atlas, labels=labels), thorough)

    def train_on_brought(self, thorough: bool = False) -> Task:
        if (atlas := brought_atlas(self.workspace)) is None:
            raise InputError("the atlas that you brought is no longer there. Choose its files again.")
        return self._train(atlas, thorough)

    def _train(self, atlas: Case, thorough: bool) -> Task:
        space = self.workspace
        left_out = [one.image for one in space.refresh().having(State.LEFT_OUT) if Path(one.image).exists()]
        return self._into_a_new_run(
            "train",
            dataset=str(space.folder),
            atlas=str(atlas.image),
            atlas_labels=str(atlas.labels),
            atlas_frame=[] if atlas.frame is None else [atlas.frame + 1],
            contrasts=list(space.contrasts.endings) or ([] if space.contrasts.names else [FIRST]),
            register_contrasts=self.registers,
            orientation=space.orientation,
            config=self.config and str(self.config),
            leave_out=left_out,
            **{"minutes": THOROUGH_MINUTES} if thorough else {},
        )

    def improve(self) -> Task:
        """From the current run, and the corrections as they are now."""
        self.workspace.refresh()
        return self._into_a_new_run(
            "improve", from_run=str(self._current().folder), corrected=str(self.workspace.study.folder)
        )

    def resume(self, last: Task | None) -> Task:
        """Go on with whatever was cut short. A training that never began is begun, and never skipped."""
        if run := self.workspace.runs().unfinished:
            return self._task("resume", run.folder)
        if last and is_unbegun(last):
            return replace(self._task(last.kind, Path(last.run)), options=last.options)
        return self.predict()

    def predict(self, run_id: str | None = None) -> Task:
        """With the current run, or with an earlier one."""
        if run_id is None:
            return self._task("predict", self._current().folder)
        run = next((one for one in self.workspace.runs().all if one.finished and one.outcome.id == run_id), None)
        if run is None:
            raise InputError("that run is no longer there. Reload the page.")
        return self._task("predict", run.folder)


def is_unbegun(task: Task) -> bool:
    """Whether a training ended before it had written its run."""
    return task.kind in ("train", "improve") and not (Path(task.run) / "run.json").exists()
