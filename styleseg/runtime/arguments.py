"""The forms in which the public functions take their arguments: one value, or several."""

from collections.abc import Sequence
from pathlib import Path

PathLike = str | Path


def listed(given: PathLike | Sequence[PathLike]) -> list[str]:
    return [str(given)] if isinstance(given, PathLike) else [str(one) for one in given]


def words_of(given: str | Sequence[str]) -> list[str]:
    """Each value may itself be a list with commas."""
    return [word for one in listed(given) for word in one.split(",")]
