"""A folder of scans, with the drawings, runs and predictions that belong to it. All of it is read from the disk."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.layouts import task_contrasts
from data_util.datasets.loading import read_case
from data_util.errors import InputError, noted
from data_util.volume import Volume
from styleseg.results.batch import default_folder
from styleseg.results.outputs import Outputs
from styleseg.run.folder import RUNS, Run, is_run, successor

DRAWING = ".seg.nrrd"


def shown(text: str) -> str:
    """A file's name need not be valid Unicode, but a page's text must be."""
    return text.encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class Lineage:
    """The `runs` that went on from one another, and the first `free` folder for another."""

    runs: list[Run]
    free: Path

    @property
    def finished(self) -> Run | None:
        return next((run for run in reversed(self.runs) if run.finished), None)

    @property
    def unfinished(self) -> Run | None:
        return self.runs[-1] if self.runs and not self.runs[-1].finished else None


def _goes_on_from(run: Run, parent: Run) -> bool:
    return parent.finished and parent.outcome.id in (one.id for one in run.record.ancestry)


class Study:
    """`run` and `out` are as for predict. By default they are the folders that train and predict would take."""

    def __init__(
        self,
        folder: Path,
        run: Path | None,
        out: Path | None,
        orientation: str | None,
        contrasts: Contrasts | None = None,
    ) -> None:
        if folder.is_file():
            raise InputError(f"{folder} is one file. Give the folder that holds all the scans.")
        self.folder, self.orientation, self._out = folder.absolute(), orientation, out and out.absolute()
        self.first_run = (run or RUNS / folder.resolve().name).absolute()
        self.drawings = self.first_run.with_name(f"{self.first_run.name}-labels")
        runs = self.lineage().runs
        like = runs[0].split.atlases[0].name if runs else ""
        self.contrasts = runs[0].record.contrasts if runs else contrasts or task_contrasts(folder)
        if contrasts and contrasts != self.contrasts:
            raise InputError(
                f"{self.first_run} has other contrasts. Leave --contrasts out, or give a new folder as --run."
            )
        self.cases = {shown(case.name): case for case in self.contrasts.find([folder], like)}
        names = {case.image.name for one in runs for case in one.split.everyone}
        if runs and not run and names.isdisjoint(case.image.name for case in self.cases.values()):
            raise InputError(f"{self.first_run} was trained on other scans. Give it, or a new folder, as --run.")
        self._read = functools.lru_cache(maxsize=2)(read_case)

    def scan(self, case: Case) -> Volume:
        """The case's frame, if it names one. Under the axes with which it was predicted, if it was."""
        record = self.outputs().record(case.name)
        with noted(quiet=True):
            whole = self._read(replace(case, frame=None), record.origin.orientation if record else self.orientation)
        return whole if case.frame is None else whole.frame(case.frame)

    def glance(self, case: Case) -> Volume:
        """As `scan`, without displacing the one that is being drawn on."""
        with noted(quiet=True):
            return read_case(case, self.orientation).frame(0)

    def drawing(self, case: Case) -> Path:
        frame = "" if case.frame is None else f".frame-{case.frame + 1}"
        return self.drawings / f"{case.name}{frame}{DRAWING}"

    def drawn(self) -> list[Case]:
        """The scans, or the frames, that have a drawing. The latest comes first."""
        found = []
        for path in sorted(self.drawings.glob(f"[!.]*{DRAWING}"), key=lambda path: -path.stat().st_mtime):
            name = shown(path.name.removesuffix(DRAWING))
            series, _, number = name.rpartition(".frame-")
            if name in self.cases:
                found.append(self.cases[name])
            elif series in self.cases and number.isdecimal():
                found.append(replace(self.cases[series], frame=int(number) - 1))
        return found

    def lineage(self) -> Lineage:
        runs: list[Run] = []
        folder = self.first_run
        while is_run(folder):
            if not runs or _goes_on_from(Run(folder), runs[-1]):
                runs.append(Run(folder))
            folder = successor(folder)
        return Lineage(runs, folder)

    def outputs(self) -> Outputs:
        """Later runs predict into the first one's folder, which has the corrections, unless they have their own."""
        if self._out:
            return Outputs(self._out)
        folders = [default_folder(run, run.routes[0]) for run in self.lineage().runs if run.finished]
        usual = folders[0] if folders else self.first_run / "predictions"
        return Outputs(next((one for one in reversed(folders) if one.is_dir()), usual))
