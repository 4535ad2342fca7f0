"""Start, follow and stop a study's worker. All is kept in files, so any server can take over a running one."""

import os
import subprocess
import sys
import time
from pathlib import Path

from data_util.errors import InputError
from data_util.events import read_events
from data_util.files.atomic import write_text
from styleseg.run.folder import is_held
from styleseg.study.store import read_as, write_record
from styleseg.workbench.progress import Progress, progress_of
from styleseg.workbench.tasks import Task

PACKAGES = Path(__file__).parents[2]  # where a checkout has them
TASK, EVENTS, LOCK, STOP, LOG = "task.json", "events.jsonl", "job.lock", "stop", "log.txt"


class Job:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def task(self) -> Task | None:
        """The last that was started."""
        return read_as(Task, self.folder / TASK)

    @property
    def is_ours(self) -> bool:
        """Whether a worker that this server started is running."""
        return self._process is not None and self._process.poll() is None

    @property
    def is_running(self) -> bool:
        return self.is_ours or is_held(self.folder / LOCK)

    def start(self, task: Task) -> None:
        if self.is_running:
            raise InputError("a training or a segmentation is still running. Wait for it, or stop it.")
        last, events = self.task, self.folder / EVENTS
        goes_on = task.kind == "resume" and last is not None and last.run == task.run
        # A resumed job starts from the progress that it had. A kill may have cut the last line short.
        earlier = events.read_text("utf-8").rpartition("\n")[0] if goes_on and events.exists() else ""
        write_text(events, (earlier and earlier + "\n") + '{"event": "start"}\n')
        (self.folder / STOP).unlink(missing_ok=True)
        write_record(self.folder / TASK, task)
        self._launch()

    def _launch(self) -> None:
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(PACKAGES)]))
        ours = {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", "PYTHONPATH": path}
        with (self.folder / LOG).open("wb") as log:
            # In a session of its own, it does not get the server's Ctrl-C as well as our request to stop.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "styleseg.workbench.worker", str(self.folder)],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True,
                env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | ours,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )  # fmt: skip

    def stop(self) -> None:
        """The worker finishes its step, and saves."""
        if self.is_running:
            write_text(self.folder / STOP, "")

    def wait(self) -> None:
        while self.is_running:
            time.sleep(0.1)

    def forget(self) -> None:
        (self.folder / TASK).unlink(missing_ok=True)

    def progress(self) -> Progress | None:
        if (task := self.task) is None:
            return None
        is_running = self.is_running  # Asked first, so that a worker that has ended has written its last event.
        return progress_of(
            task, read_events(self.folder / EVENTS), is_running, (self.folder / STOP).exists(), self.folder / LOG
        )
