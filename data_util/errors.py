"""What we tell the user about their input."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from data_util.events import emit, recording

log = logging.getLogger("styleseg")


class InputError(Exception):
    """An error that the user can fix. Each problem names the file, the cause and what to do."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Guess(str):
    """A warning that a scan's geometry had to be guessed. Its `note` is shown with that scan's measurements."""

    note = ""


class GuessedSize(Guess):
    note = "the voxel size was guessed"


class GuessedUnit(Guess):
    note = "the voxel size is in another unit than the atlas's, so the volumes may be wrong"


class GuessedOrientation(Guess):
    note = "the orientation was guessed, so left and right may be swapped"


@dataclass
class _Collector:
    quiet: bool
    warnings: list[str] = field(default_factory=list)


_collector: ContextVar[_Collector | None] = ContextVar("collector", default=None)


def warn(message: str) -> None:
    """Show a warning to the user, and add it to the list of the enclosing `noted` block, if there is one."""
    collector = _collector.get()
    if collector is not None and message not in collector.warnings:
        collector.warnings.append(message)
    if collector is None or not collector.quiet:
        log.warning(message)
        emit("warning", message=message)


@contextmanager
def noted(quiet: bool = False) -> Iterator[list[str]]:
    """Gives a list that gathers the block's warnings, and no other thread's. If `quiet`, the user sees none."""
    collector = _Collector(quiet)
    token = _collector.set(collector)
    try:
        yield collector.warnings
    finally:
        _collector.reset(token)


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Turn a lack of memory, in Python or in ITK, into an error that names the scan."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("bad_alloc|(?i:allocat)", str(error)):
            raise
        raise InputError(
            f"{source} does not fit in memory. Crop or downsample the scan, or use more memory."
        ) from error


@contextmanager
def reported(events: Path | None) -> Iterator[None]:
    """Record the block's events in a file, if one is given. The last event says how the block ended."""
    with recording(events) if events else nullcontext():
        emit("start")
        try:
            yield
        except KeyboardInterrupt:
            emit("end", state="stopped", problems=[])
            raise
        except Exception as error:
            problems = error.problems if isinstance(error, InputError) else [f"{type(error).__name__}: {error}"]
            emit("end", state="failed", problems=problems)
            raise
        emit("end", state="done", problems=[])


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    listed = ", ".join(map(str, items[:most]))
    return f"{listed} and {len(items) - most} more" if len(items) > most else listed


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice that a mistyped word most resembles, or else with the first few choices."""
    options = list(choices)
    close = difflib.get_close_matches(word, options, n=1)
    if close:
        return f"Did you mean {close[0]}?"
    return f"Choose from {', '.join(options[:12])}{', ...' if len(options) > 12 else '.'}"
