"""Which folders belong to the study of a folder of scans: its drawings, its runs and its predictions."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import platformdirs

from data_util.datasets.case import at_even_steps, file_hash
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.atomic import StorageError
from styleseg.run.folder import RUNS, Run, is_run, successor
from styleseg.study.store import read_as, write_record

LABELS = "-labels"
SAMPLE = 8  # scans, by which a folder is known again after a move


@dataclass(frozen=True)
class Claim:
    """Says whose a folder of drawings is. Paths are relative to that folder's parent, so a project can be moved.

    `sample` has the sizes and hashes of some scans. `runs` were trained for this study, and `port` was its last.
    """

    scans: str
    first_run: str
    sample: list[tuple[int, str]] = field(default_factory=list)
    runs: list[str] = field(default_factory=list)
    out: str = ""
    port: int = 0


@dataclass(frozen=True)
class Home:
    """`drawings` is the folder that holds the claim."""

    scans: Path
    drawings: Path
    first_run: Path

    @property
    def own(self) -> Path:
        return self.drawings / OUR_FOLDER

    @property
    def is_shared(self) -> bool:
        """Whether the first run was another study's before it was this one's."""
        return self.drawings.name != self.first_run.name + LABELS

    def relative(self, path: Path) -> str:
        try:
            return os.path.relpath(path.resolve(), self.drawings.parent.resolve())
        except ValueError:  # It lies on another drive.
            return str(path.resolve())

    def absolute(self, path: str) -> Path:
        return _from(self.drawings, path)

    def claim(self) -> Claim:
        return _claim(self.drawings) or Claim(self.relative(self.scans), self.relative(self.first_run))

    def change(self, **changes: Any) -> None:
        write_record(self.own / "home.json", replace(self.claim(), **changes))

    def settle(self, files: Sequence[Path]) -> None:
        """Claim the folders, and note them for this user, so that the study is found from any directory."""
        sample = [
            (path.stat().st_size, file_hash(path)) for path in at_even_steps(files, SAMPLE) if os.access(path, os.R_OK)
        ]
        with contextlib.suppress(StorageError):  # A study can be looked at without writing.
            self.change(scans=self.relative(self.scans), sample=sample)
            write_record(_pointer(self.scans), str(self.drawings.resolve()))

    def runs(self) -> list[Run]:
        """Those that were trained for this study, or that go on from one of them, oldest first."""
        own, chain = [self.absolute(path) for path in self.claim().runs], [self.first_run]
        while (following := successor(chain[-1])).exists():
            chain.append(following)
        runs: list[Run] = []
        for folder in filter(is_run, dict.fromkeys(one.resolve() for one in [*chain, *own])):
            run, earlier = Run(folder), {one.outcome.id for one in runs if one.finished and not self.is_shared}
            if folder in (self.first_run.resolve(), *own) or earlier & {one.id for one in run.record.ancestry}:
                runs.append(run)
        return runs

    def free_run(self) -> Path:
        """For a new run. A finished one is never replaced."""
        folder, own = self.first_run, [run.folder for run in self.runs() if not run.finished]
        while folder.resolve() not in own and (is_run(folder) or (folder != self.first_run and _is_taken(folder))):
            folder = successor(folder)
        return folder


def _is_taken(run: Path) -> bool:
    has_files = run.is_file() or (run.exists() and not (run / OUR_FOLDER / "training").exists())
    return has_files or run.with_name(run.name + LABELS).exists()


def _from(drawings: Path, path: str) -> Path:
    return Path(os.path.normpath(drawings.parent.resolve() / path))


def _claim(drawings: Path) -> Claim | None:
    return read_as(Claim, drawings / OUR_FOLDER / "home.json")


def _pointer(scans: Path) -> Path:
    return platformdirs.user_state_path("styleseg") / "studies" / f"{_digest(scans)}.json"


def _digest(scans: Path) -> str:
    return hashlib.sha256(os.fsencode(scans.resolve())).hexdigest()[:16]


class _Search:
    def __init__(self, scans: Path, files: Sequence[Path]) -> None:
        self.scans, self.files = scans, files

    def _has_most(self, sample: Sequence[tuple[int, str]]) -> bool:
        sizes = {size for size, _ in sample}
        hashes = {file_hash(path) for path in self.files if path.stat().st_size in sizes}
        return 2 * sum(hashed in hashes for _, hashed in sample) > len(sample)

    def claimed(self, drawings: Path) -> Home | None:
        """The study there, if it is that of these scans."""
        if (claim := _claim(drawings)) is None:
            return None
        folder = _from(drawings, claim.scans)
        is_ours = folder.resolve() == self.scans.resolve() or (not folder.exists() and self._has_most(claim.sample))
        return Home(self.scans, drawings, _from(drawings, claim.first_run)) if is_ours else None

    def has_trained(self, folder: Path) -> bool:
        """Whether the run in `folder` was trained on these scans."""
        if not is_run(folder):
            return False
        record = Run(folder).record
        images = [case.image for case in record.split.train]
        if any(image.resolve().is_relative_to(self.scans.resolve()) for image in images):
            return True
        hashes = {record.hashes.get(str(image)) for image in images}
        return 2 * len(hashes & {*map(file_hash, self.files)}) > min(len(hashes), len(self.files))

    def names(self) -> list[str]:
        """Each is more telling than the one before."""
        folder = self.scans.resolve()
        longer = f"{folder.parent.name}-{folder.name}".strip("-")
        return [folder.name, longer, f"{longer}-{_digest(folder)[:6]}"]

    def among(self, folders: Iterable[Path]) -> Iterator[Home]:
        for folder in folders:
            yield from filter(None, map(self.claimed, sorted(folder.glob(f"*{LABELS}"))))

    def by_default(self) -> Home:
        here = RUNS.absolute()
        homes = [Home(self.scans, here / f"{name}{LABELS}", here / name) for name in self.names()]
        for home in homes:
            if (found := self.claimed(home.drawings)) or (
                not _claim(home.drawings) and self.has_trained(home.first_run)
            ):
                return found or home
        if (noted := read_as(str, _pointer(self.scans))) and (found := self.claimed(Path(noted))):
            return found
        for runs in (parent / RUNS for parent in self.scans.resolve().parents):
            home = Home(self.scans, runs / homes[0].drawings.name, runs / homes[0].first_run.name)
            with contextlib.suppress(InputError, OSError):  # Other people's folders may lie above the scans.
                if (found := self.claimed(home.drawings)) or self.has_trained(home.first_run):
                    return found or home
        free = (home for home in homes if not _claim(home.drawings) and not is_run(home.first_run))
        return next(free, homes[-1])

    def by_run(self, run: Path) -> Home:
        """`run` may be any of the study's runs, or the folder for its first."""
        for home in self.among([run.parent]):
            if run.resolve() in [home.first_run.resolve(), *(one.folder.resolve() for one in home.runs())]:
                return home
        first = _first_of(run)
        folders = [
            first.with_name(f"{first.name}{suffix}{LABELS}") for suffix in ("", *(f"-{one}" for one in self.names()))
        ]
        return next(
            self.claimed(one) or Home(self.scans, one, first) for one in folders if self.claimed(one) or not _claim(one)
        )


def _first_of(run: Path) -> Path:
    """The run whose successor this one is, as runs/scans-3 is of runs/scans; or else itself."""
    ancestry = Run(run).record.ancestry if is_run(run) else ()
    for ancestor in ancestry:
        for first in (run.with_name(Path(ancestor.folder).name or run.name), Path(ancestor.folder)):
            if ancestor.folder and is_run(first) and first != run:
                runs = Home(run, first.with_name(first.name + LABELS), first).runs()
                if run.resolve() in [one.folder.resolve() for one in runs]:
                    return first
    return run


def find_home(scans: Path, files: Sequence[Path], run: Path | None) -> Home:
    """`files` are the scans in the folder `scans`. Nothing is written."""
    search = _Search(scans, files)
    return search.by_run(run.absolute()) if run else search.by_default()
