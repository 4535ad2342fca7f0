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
            _follow_the_move(study, _mover(study))
    return study


def _mover(study: Study) -> Callable[[str], str]:
    """If a whole project was moved or copied, its files lie where they did, as seen from the study's folder."""
    old, new = Path(study.requests().folder), study.folder.resolve()
    while old.name == new.name and old.name:
        old, new = old.parent, new.parent
    inputs = [[*(one.image for one in scan.sources), *(one.path for one in scan.maps)] for scan in study.scans()]
    inside = [Path(path).relative_to(old) for paths in inputs for path in paths if Path(path).is_relative_to(old)]
    # A file that is missing from a folder that has come along was deleted or renamed there.
    came_along = {path.parts[:1] for path in inside if len(path.parts) > 1 and (new / path).exists()}

    def moved(path: str) -> str:
        if not Path(path).is_relative_to(old):
            return path
        relative = Path(path).relative_to(old)
        return str(new / relative) if (new / relative).exists() or relative.parts[:1] in came_along else path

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
            predictions = [replace(one, run_folder=moved(one.run_folder)) for one in scan.record.predictions]
            scan.change(sources=sources, outputs=outputs, maps=maps, predictions=predictions)
    for run in study.runs(as_trained=True).values():
        atlases = [replace(one, image=moved(one.image), labels=moved(one.labels)) for one in run.atlases]
        study.save_run(replace(run, folder=moved(run.folder), atlases=atlases))
    requests = study.requests()
    study.change_requests(
        folder=str(study.folder.resolve()),
        participants_file=requests.participants_file and moved(requests.participants_file),
        expected={name: moved(path) for name, path in requests.expected.items()},
        **{part: [*map(moved, getattr(requests, part))] for part in ("inputs", "folders", "maps", "bids")},
    )
