"""Run commands one after another in a child process, and read their progress from their log."""

import os
import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.console import LOG_SECONDS

PACKAGES = Path(__file__).parents[2]  # where a checkout has them
_STAGE = re.compile(r"^(?:\[(\d+)/(\d+)\] )?([^:\n]+): (?:(\d+)%|done in)", re.MULTILINE)
_LEFT = re.compile(r", ([^,\n]+) left in all$", re.MULTILINE)
LAST_LINES = 12  # of a log that ends without an error of ours


@dataclass(frozen=True)
class Progress:
    """`state` is running, stopping, stopped, failed or done. `share` is of the present command, from 0 to 1."""

    kind: str
    state: str
    stage: str
    share: float
    left: str
    cause: str
    warnings: list[str]


class Job:
    """Each of `commands` is the arguments of `styleseg`. Writing to a file, the child outlives a server that dies."""

    def __init__(self, kind: str, commands: Sequence[Sequence[str]], log: Path) -> None:
        self.kind, self.commands, self._log = kind, commands, log
        self._state, self._status = "running", 0
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._thread = threading.Lock(), threading.Thread(target=self._run, daemon=True)
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_bytes(b"")
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(PACKAGES)]))
        environment = os.environ | {LOG_SECONDS: "1", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", "PYTHONPATH": path}
        for command in self.commands:
            with self._lock, self._log.open("ab") as log:
                if self._state == "stopping":
                    break
                # In a session of its own, it does not get the server's Ctrl-C as well as our request to stop.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "styleseg", *command],
                    stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment, start_new_session=True,
                )  # fmt: skip
            self._status = self._process.wait()
            if self._status:
                break
        with self._lock:
            self._state = "stopped" if self._state == "stopping" else "failed" if self._status else "done"

    def stop(self) -> None:
        """The command finishes its step, and saves."""
        with self._lock:
            if self._state == "running":
                self._state = "stopping"
                if self._process:
                    self._process.terminate()

    def wait(self) -> None:
        self._thread.join()

    def _cause(self, lines: list[str]) -> str:
        if errors := [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]:
            return "\n".join(errors)
        if self._status < 0:
            return (
                f"The system ended it with signal {-self._status}, most often for lack of memory. Go on to try again."
            )
        return "\n".join([*lines[-LAST_LINES:], f"The whole log is {self._log}."])

    def progress(self) -> Progress:
        state = self._state
        text = self._log.read_text("utf-8", "replace")
        lines, stages, left = text.splitlines(), _STAGE.findall(text), _LEFT.findall(text)
        number, count, stage, percent = stages[-1] if stages else ("", "", "checking the scans", "0")
        return Progress(
            kind=self.kind,
            state=state,
            stage=stage,
            share=(int(number or 1) - 1 + int(percent or 100) / 100) / int(count or 1),
            left=left[-1] if left and number else "",
            cause=self._cause(lines) if state == "failed" else "",
            warnings=list(
                dict.fromkeys(line.removeprefix("warning: ") for line in lines if line.startswith("warning: "))
            ),
        )
