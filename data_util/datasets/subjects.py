"""Whose scan a file is, where its layout says so."""

import re
from pathlib import Path

_BIDS = [re.compile(rf"(?:^|_){key}-([A-Za-z0-9+]+)") for key in ("sub", "ses")]
_OASIS = re.compile(r"(OAS\d_\d{4})_(MR\d)")


def subject_and_session(path: Path) -> tuple[str, str]:
    """Either may be empty. The file's own name counts first, and then the three folders above it."""
    parts = path.parts[:-5:-1]
    if oasis := next(filter(None, map(_OASIS.search, parts)), None):
        return oasis[1], oasis[2]
    subject, session = (next((match[1] for match in map(entity.search, parts) if match), "") for entity in _BIDS)
    return subject, session if subject else ""
