"""Make the commands' messages fit for the page."""

import re

_SENTENCE_END = re.compile(r"(?<=[.;]) (?=[A-Za-z])")
_FOR_A_TERMINAL = re.compile(r"\s--[a-z]|\b[a-z_]+ = \w|\b[Rr]un (?:the|its) (?:\w+ )?command|\bstyleseg [a-z]+\b")


def shown(text: str) -> str:
    """A file's name need not be valid Unicode, but a page's text must be."""
    return text.encode(errors="backslashreplace").decode()


def for_the_page(message: str) -> str:
    """Without advice to give an option or a setting, for which the page has no place."""
    lines = []
    for line in message.splitlines():
        cause, *rest = _SENTENCE_END.split(line)
        lines.append(
            re.sub(r";(?= [A-Z]|$)", ".", " ".join([cause, *(one for one in rest if not _FOR_A_TERMINAL.search(one))]))
        )
    return shown("\n".join(lines))
