"""What one workbench works on: a folder of scans, with its drawings, its runs and the record of its predictions."""

import functools
import hashlib
import os
import threading
from dataclasses import dataclass, replace
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.discover import find_scans
from data_util.datasets.layouts import task_contrasts
from data_util.datasets.loading import read_case
from data_util.datasets.walk import folders_below
from data_util.errors import InputError, noted
from data_util.volume import Volume
from styleseg.run.folder import Run, is_run
from styleseg.study.drawings import Drawings
from styleseg.study.edits import namesakes_in, unread_files
from styleseg.study.home import find_home
from styleseg.study.opening import default_folder, open_study
from styleseg.study.requests import absolute, remember
from styleseg.study.scans import Intake
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study
from styleseg.workbench.updater import Updater
from styleseg.workbench.words import shown


@dataclass(frozen=True)
class Runs:
    """`current` is the finished run whose results are wanted: the one that was last chosen, or a newer one."""

    all: list[Run]
    current: Run | None

    @property
    def unfinished(self) -> Run | None:
        return self.all[-1] if self.all and not self.all[-1].finished else None


class Workspace:
    """`run` and `out` are as for predict. By default they are those that this folder of scans had last time."""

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
        (self.folder,), self.orientation = absolute([folder]), orientation
        with noted(quiet=True):
            files = [case.image for case in find_scans([folder], suffixes=contrasts.endings if contrasts else ())]
        self.home = find_home(self.folder, files, run)
        self.id = hashlib.sha256(os.fsencode(self.home.drawings.resolve())).hexdigest()[:16]
        self.drawings, runs = Drawings(self.home.drawings), self.home.runs()
        self.contrasts = runs[0].record.contrasts if runs else contrasts or task_contrasts(folder)
        if contrasts and contrasts != self.contrasts:
            raise InputError(
                f"{self.home.first_run} has other contrasts. Leave --contrasts out, or give a new folder as --run."
            )
        self._like = runs[0].record.like if runs else ""
        self._listing, self._refreshing = self._files(), threading.Lock()
        self.found = self.contrasts.find([self.folder], self._like)
        self.home.settle(files)
        self._read = functools.lru_cache(maxsize=2)(self._read_as_of)
        self.study = self._open_study(out, runs)
        self.updater, self._is_compared = Updater(self.study), False

    def _open_study(self, out: Path | None, runs: list[Run]) -> Study:
        """Later runs predict into the first one's folder, which has the corrections, unless they have their own."""
        home = self.home
        folders = [default_folder(run, run.routes[0]) for run in runs if run.finished]
        usual = next(
            (one for one in reversed(folders) if one.is_dir()),
            folders[0] if folders else home.first_run / "predictions",
        )
        if home.is_shared:
            usual = home.drawings.with_name(home.drawings.name.removesuffix("-labels") + "-predictions")
        folder = out.absolute() if out else home.absolute(home.claim().out) if home.claim().out else usual
        if home.own.exists():
            home.change(out=home.relative(folder))
        study = open_study(folder)
        study.read_scan = self.read
        return study

    def _files(self) -> list[tuple[str, int]]:
        """Changes whenever a file below the folder does. The study's own folders may lie there too."""
        ours = {self.home.drawings.resolve(), self.home.first_run.resolve()}
        folders = [
            one for one in folders_below(self.folder) if ours.isdisjoint((one.resolve(), *one.resolve().parents))
        ]
        entries = [entry for folder in folders for entry in os.scandir(folder) if entry.is_file()]
        return sorted((entry.path, entry.stat().st_ctime_ns) for entry in entries)

    def refresh(self) -> Snapshot:
        """Take in whatever has changed on disk: scans that were added, renamed or deleted, and edits of label maps."""
        with self._refreshing, noted(quiet=True):
            if (listing := self._files()) != self._listing:
                self._listing, self._is_compared = listing, False
                self.found = self.contrasts.find([self.folder], self._like) if listing else []
            now = Snapshot.of(self.study)
            if not self.study.exists:
                return now
            if not self._is_compared:
                self._compare()
            scans, namesakes = self.study.scans(), namesakes_in(self.study)
            has_edits = any(bool(unread_files(self.study, scan, namesakes)) != bool(scan.problem) for scan in scans)
            if has_edits or not self._is_compared:
                self.updater.request()
                self.updater.wait(None if has_edits or Snapshot.of(self.study).entries != now.entries else 0)
            self._is_compared = True
            return Snapshot.of(self.study)

    def up_to_date(self) -> Study:
        """The study, once all its outputs are."""
        self.refresh()
        if self.study.exists:
            self.updater.request()
            self.updater.wait()
        return self.study

    def _compare(self) -> None:
        """The folder with the record."""
        sources = [source for scan in self.study.scans() for source in scan.sources]
        names = {source.image: source.name for source in sources if source.is_intact}
        cases = [replace(case, name=names.get(str(case.image), case.name)) for case in self.found]
        intake, failed = Intake(self.study, cases), {one.image for one in self.study.failures()}
        remember(self.study, cases)
        for case in cases:
            # Only a scan that is known already can have been renamed, replaced or repaired.
            if str(case.image) in failed or (str(case.image) not in names and len(names) < len(sources)):
                intake.register_file(case)
        intake.notice_deletions([self.folder])

    def cases(self) -> dict[str, Case]:
        """By the names that the page shows: the folder's scans, and any others that the record has."""
        recorded = {source.image: source.case for scan in self.study.scans() for source in scan.sources}
        cases = [*recorded.values(), *(case for case in self.found if str(case.image) not in recorded)]
        return {shown(case.name): case for case in sorted(cases, key=lambda case: case.name)}

    def case(self, name: str) -> Case | None:
        """As `cases`, without reading every scan's record."""
        listed = next((case for case in self.found if shown(case.name) == name), None)
        return listed or self.cases().get(name)

    def _read_as_of(self, case: Case, orientation: str | None, _times: tuple[int, ...]) -> Volume:
        with noted(quiet=True):
            return read_case(case, orientation)

    def read(self, case: Case, orientation: str | None) -> Volume:
        """Each stroke needs its scan, so the last two are kept."""
        return self._read(case, orientation, tuple(path.stat().st_ctime_ns for path in case.scans if path.exists()))

    def scan(self, case: Case) -> Volume:
        """The case's frame, if it names one. Under the axes with which it was predicted, if it was."""
        record = self.study.named(case.name)
        orientation = record.prediction.orientation if record and record.is_predicted else self.orientation
        whole = self.read(replace(case, frame=None), orientation)
        return whole if case.frame is None else whole.frame(case.frame)

    def glance(self, case: Case) -> Volume:
        """As `scan`, without displacing the one that is being drawn on."""
        with noted(quiet=True):
            return read_case(case, self.orientation).frame(0)

    def can_read(self, case: Case) -> bool:
        try:
            self.glance(case)
        except InputError:
            return False
        return True

    def runs(self) -> Runs:
        runs, used, chosen = self.home.runs(), self.study.runs(), self.study.requests().run
        finished = [run for run in runs if run.finished]
        if finished and finished[-1].outcome.id not in used:
            return Runs(runs, finished[-1])
        if (
            chosen in used
            and is_run(folder := Path(used[chosen].folder))
            and folder not in [one.folder for one in runs]
        ):
            finished += [run] if (run := Run(folder)).finished and run.outcome.id == chosen else []
        matching = [run for run in finished if run.outcome.id == chosen]
        return Runs(runs, (matching or finished)[-1] if finished else None)
