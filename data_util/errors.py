"""What we tell the user about their input."""

import difflib
import logging
from collections.abc import Iterable

log = logging.getLogger("styleseg")


class InputError(Exception):
    """Something that the user can put right. Each problem names the file, the cause and the way out."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice that a mistyped word most resembles, or else with the first few choices."""
    options = list(choices)
    close = difflib.get_close_matches(word, options, n=1)
    if close:
        return f"Did you mean {close[0]}?"
    return f"Choose from {', '.join(options[:12])}{', ...' if len(options) > 12 else '.'}"
