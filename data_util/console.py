"""Progress for the user: a live bar in a terminal, and a line now and then in a log file."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from data_util.events import emit

LOG_EVERY = 30  # seconds between a log's lines
EVENT_EVERY = 0.5  # seconds

T = TypeVar("T")


def console() -> Console:
    """Prints text as it is: brackets or colons in a user's names are never markup."""
    plain = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not plain.is_terminal:
        plain.width = 240
    return plain


def say(text: str) -> None:
    console().print(text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for limit, size, unit, decimals in (
        (90, 1, "s", 0),
        (600, 60, "min", 1),
        (5400, 60, "min", 0),
        (172_800, 3600, "h", 1),
    ):
        if seconds < limit:
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{seconds / 86400:.1f} days"


@contextmanager
def progress(title: str, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Gives a function to call with the share done, a remark, and any further fields for its events."""
    output = console()
    text = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[remark]}", markup=False)
    live = shown and output.is_terminal
    start = logged = time.monotonic()
    emitted = start - EVENT_EVERY
    last = ""
    with Progress(text[0], BarColumn(), text[1], console=output, transient=True, disable=not live) as bar:
        task = bar.add_task(title, total=1.0, remark="")

        def update(done: float, remark: str, **fields: object) -> None:
            nonlocal logged, emitted, last
            last = remark
            if shown and (done >= 1 or time.monotonic() - emitted >= EVENT_EVERY):
                emitted = time.monotonic()
                emit("progress", task=title, share=round(done, 4), **fields)
            bar.update(task, completed=done, remark=remark)
            if shown and not live and time.monotonic() - logged > LOG_EVERY:
                logged = time.monotonic()
                output.print(f"{title}: {done:.0%}, {remark}")

        yield update
    if shown:
        output.print(f"{title}: done in {duration(time.monotonic() - start)}, {last}".rstrip(", "))


def tracked(title: str, scans: Iterable[T], count: int, shown: bool = True) -> Iterator[T]:
    """Yield each of `count` scans, while showing a progress bar."""
    with progress(title, shown and count > 0) as show:
        for done, scan in enumerate(scans, start=1):
            yield scan
            show(done / count, f"scan {done} of {count}")


def typed(command: str) -> list[str]:
    """The words that start a command, in the form in which this process was started."""
    script = Path(sys.argv[0])
    if script.name in ("train.py", "predict.py", "eval.py"):
        return ["python", str(script.with_name(f"{command}.py"))]
    return (
        ["python", "-m", "styleseg", command]
        if script.parts[-2:] == ("styleseg", "__main__.py")
        else ["styleseg", command]
    )
