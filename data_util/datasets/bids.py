"""Choose, in a BIDS tree, the images of the atlas's kind."""

import re
from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.walk import Entry, Skipped, volumes_in
from data_util.errors import InputError, some

SUFFIXES = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "ct", "CT")  # in the order in which we would guess
_SUFFIX_BY_WORD = {"t1": "T1w", "t2": "T2w", "pd": "PDw"} | {suffix.lower(): suffix for suffix in SUFFIXES[:5]}
_CONTRASTS = ("part", "ce", "echo", "inv", "flip", "mt")  # entities that change how an image looks


def is_bids(folder: Path) -> bool:
    return any(folder.glob("sub-*/anat")) or any(folder.glob("sub-*/ses-*/anat"))


def _entities(name: str) -> dict[str, str]:
    return {"part": "mag"} | dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))


def _suffix(name: str) -> str:
    return re.split(r"[_.]", name)[-1]


def _wanted_suffix(like: str, present: list[str]) -> str | None:
    """The BIDS suffix that the atlas's name implies, if any."""
    if _suffix(like) in present or (like.startswith("sub-") and _suffix(like) in SUFFIXES):
        return _suffix(like)
    return next(
        (_SUFFIX_BY_WORD[word] for word in re.split(r"[\W_]+", like.lower())[::-1] if word in _SUFFIX_BY_WORD), None
    )


def _of_one_kind(chosen: list[Entry], own: dict[str, str]) -> list[Entry]:
    """Among images of one suffix, those with the atlas's `own` entities."""
    for key in _CONTRASTS:
        values = sorted({_entities(entry.name).get(key, "") for entry in chosen})
        if key in ("part", "ce") or own.get(key) in values:
            chosen = [entry for entry in chosen if _entities(entry.name).get(key, "") == own.get(key, "")]
        else:  # Of several echoes, the first.
            firsts = ("", *[value for value in values if value][:1])
            chosen = [entry for entry in chosen if _entities(entry.name).get(key, "") in firsts]
    return chosen


def bids_scans(folder: Path, like: str, skipped: Skipped, suffixes: Sequence[str] = ()) -> list[Entry]:
    """The raw anatomical images with these `suffixes`, or the contrast of the scan named `like`, or the usual one."""
    skipped.add_links(folder)
    subjects = [subject for subject in sorted(folder.glob("sub-*")) if subject.is_dir()]
    anatomical = [one for subject in subjects for one in volumes_in(subject, skipped) if one.path.parent.name == "anat"]
    present = sorted({_suffix(entry.name) for entry in anatomical})
    if not suffixes:
        suffix = _wanted_suffix(like, present) or next((one for one in SUFFIXES if one in present), None)
        if present and suffix not in present:
            raise InputError(
                f"{folder} has no {suffix or 'T1w'} images to match the atlas, only {some(present)}. End the atlas's "
                "file name with its BIDS suffix, or give each scan by its path."
            )
        suffixes = [suffix or ""]
    chosen: list[Entry] = []
    for wanted in suffixes:
        named = [entry for entry in anatomical if _suffix(entry.name).casefold() == wanted.casefold()]
        chosen += _of_one_kind(named, _entities(like))
    for entry in anatomical:
        if entry not in chosen:
            skipped.add(f"images of a different kind from the chosen {' and '.join(suffixes)}", entry.path)
    return chosen
