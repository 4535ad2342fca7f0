"""Do one task in a process of its own, which outlives a server that dies. Run as: python -m ... FOLDER"""

import _thread
import contextlib
import os
import signal
import sys
import threading
import time
from pathlib import Path

import filelock

from data_util.errors import InputError, reported
from data_util.events import emit
from styleseg.planning.checks import BrokenScans
from styleseg.planning.resuming import adopt_names
from styleseg.prediction import predict
from styleseg.run.folder import Run, remember
from styleseg.study import scans
from styleseg.study.opening import open_study
from styleseg.study.requests import remember as expect
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import read_as
from styleseg.training import resume, train
from styleseg.workbench.job import EVENTS, LOCK, STOP, TASK
from styleseg.workbench.tasks import TRAINING, Task

POLL_SECONDS = 0.2


def _train(task: Task) -> None:
    """Without any scan that cannot be read. The page lists those as failed."""
    options = dict(task.options)
    try:
        train(out=task.run, **options)
    except BrokenScans as error:
        study = open_study(Path(task.out))
        for case, problem in error.scans.items():
            if case.image.exists():
                expect(study, [case])
                scans.fail(study, case, problem)
        options["leave_out"] = [*options.get("leave_out", []), *(case.image for case in error.scans)]
        train(out=task.run, **options)


def work(task: Task) -> None:
    folder = Path(task.run)
    if task.kind == "resume":
        run = Run(folder)
        resume(folder, run.record.contrasts.find([Path(task.scans)], run.record.like))
    elif task.kind in TRAINING:
        _train(task)
    if task.kind in TRAINING:
        adopt_names(Run(folder))
        with contextlib.suppress(InputError):  # The current directory need not be writable.
            remember(folder)
    try:
        predict(task.scans, run=folder, out=task.out, orientation=task.orientation)
    except InputError as error:  # A few scans that fail do not undo the others.
        if Run.open(folder).outcome.id not in Snapshot.of(open_study(Path(task.out))).run_ids:
            raise
        for problem in error.problems:
            emit("warning", message=problem)


def _stop_when_asked(stop: Path) -> None:
    """A file works on Windows, where a signal would kill without saving, and from a server that did not start us."""
    while not stop.exists():
        time.sleep(POLL_SECONDS)
    _thread.interrupt_main()


def main(folder: Path) -> int:
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    task = read_as(Task, folder / TASK)
    assert task is not None
    with filelock.FileLock(folder / LOCK, timeout=10):
        try:
            with reported(folder / EVENTS):
                threading.Thread(target=_stop_when_asked, args=[folder / STOP], daemon=True).start()
                work(task)
        except KeyboardInterrupt:
            return 130
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(os.path.abspath(sys.argv[1]))))
