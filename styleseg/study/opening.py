"""Open a study's record, also one that an earlier release wrote or that has been moved."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from styleseg.run.folder import Run
from styleseg.study.migration import is_older, migrate
from styleseg.study.open_scan import opened
from styleseg.study.store import FORMAT, Study


def default_folder(run: Run, route: str) -> Path:
    name = "predictions" if route == run.routes[0] else f"predictions-{route}"
    return Path(f"{run.folder.stem}-{name}").absolute() if run.is_packed else run.folder / name


def open_study(folder: Path) -> Study:
    """A folder that has no record gets none, until something is recorded."""
    home = folder / OUR_FOLDER
    if home.is_dir() and not os.access(home, os.W_OK):  # Even reading takes locks, so a copy of the record serves.
        scratch = Path(tempfile.mkdtemp(prefix="styleseg-"))
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        home = shutil.copytree(home, scratch / OUR_FOLDER, copy_function=shutil.copyfile)
        for subfolder, _, _ in os.walk(home):
            os.chmod(subfolder, 0o700)
    study = Study(folder, home)
    if is_older(study):
        with study.lock():
            if is_older(study):
                migrate(study)
    requests = study.requests()
    if requests.format > FORMAT:
        raise InputError(
            f"{folder} is in format {requests.format}, and this release reads up to {FORMAT}. Upgrade StyleSeg."
        )
    if requests.folder != str(folder.resolve()):
        with study.lock():
            _follow_the_move(study, _mover(Path(study.requests().folder), folder.resolve()))
    return study


def _mover(old: Path, new: Path) -> Callable[[str], str]:
    """If a whole project was moved or copied, its files lie where they did, as seen from the study's folder."""
    while old.name == new.name and old.name:
        old, new = old.parent, new.parent

    def moved(path: str) -> str:
        if Path(path).is_relative_to(old) and (there := new / Path(path).relative_to(old)).exists():
            return str(there)
        return path

    return moved


def _follow_the_move(study: Study, moved: Callable[[str], str]) -> None:
    for record in study.scans():
        with opened(study, record.identity) as scan:
            sources = [
                replace(one, image=moved(one.image), channels=[path and moved(path) for path in one.channels])
                for one in scan.record.sources
            ]
            outputs = {moved(key): one for key, one in scan.record.outputs.items()}
            maps = [replace(one, path=moved(one.path)) for one in scan.record.maps]
            scan.change(sources=sources, outputs=outputs, maps=maps)
    for run in study.runs().values():
        atlases = [replace(one, image=moved(one.image), labels=moved(one.labels)) for one in run.atlases]
        study.save_run(replace(run, folder=moved(run.folder), atlases=atlases))
    requests = study.requests()
    study.change_requests(
        folder=str(study.folder.resolve()),
        expected={name: moved(path) for name, path in requests.expected.items()},
        **{part: [*map(moved, getattr(requests, part))] for part in ("inputs", "maps", "bids")},
    )
