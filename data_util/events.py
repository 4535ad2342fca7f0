"""Events for other programs to follow a command by: one JSON object a line. docs/commands.md lists them."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

Event = dict[str, Any]

_files: list[IO[str]] = []
_writing = threading.Lock()


def emit(event: str, **fields: Any) -> None:
    """Does nothing unless events are being recorded."""
    with _writing:
        for file in _files:
            file.write(json.dumps({"event": event, "time": round(time.time(), 2), **fields}) + "\n")
            file.flush()


@contextmanager
def recording(path: Path) -> Iterator[None]:
    """Append the events of all threads to a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        _files.append(file)
        try:
            yield
        finally:
            with _writing:
                _files.remove(file)


def read_events(path: Path) -> list[Event]:
    """A last line that is still being written is skipped."""
    lines = path.read_text("utf-8").split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]
