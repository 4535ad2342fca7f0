"""Find a scan's subject and session from its path."""

import re
from pathlib import Path

from data_util.formats.table import split_name

_SUBJECT, _SESSION = (re.compile(rf"(?:^|_){key}-([A-Za-z0-9+]+)") for key in ("sub", "ses"))
_OASIS = re.compile(r"(OAS\d_\d{4})_(MR\d)")
_NUMBERED = re.compile(r"[A-Za-z]{0,2}\d+")
_IMAGE_KIND = re.compile(
    r"(t1|t2|pd|t2star)w?|t1(c|ce|gd)|flair|mp2?rage|spgr|swi|dwi|adc|cine|mri?|(cb)?ct|pet|spect|anat|image|img|scan",
    re.IGNORECASE,
)


def is_image_kind(word: str) -> bool:
    """Whether a word of a file's name says what kind of image it is, such as T1 or PET, and not whose it is."""
    return bool(_IMAGE_KIND.fullmatch(word))


def subject_and_session(path: Path) -> tuple[str, str]:
    """Either may be empty. The file's own name counts first, and then the three folders above it."""
    parts = path.parts[:-5:-1]
    if oasis := next(filter(None, map(_OASIS.search, parts)), None):
        return oasis[1], oasis[2]
    subject, session = (
        next((match[1] for match in map(entity.search, parts) if match), "") for entity in (_SUBJECT, _SESSION)
    )
    # A folder such as sub-cortical holds many people, so a folder's name alone is not enough.
    names_nobody = all(map(is_image_kind, re.split(r"[\W_]+", split_name(path)[0])))
    is_subject = _SUBJECT.search(path.name) or _NUMBERED.fullmatch(subject) or session or names_nobody
    return (subject, session) if subject and is_subject else ("", "")
