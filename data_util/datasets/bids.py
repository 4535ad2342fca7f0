"""Choose, in a BIDS tree, the images of the atlas's kind, and the maps."""

import re
from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.walk import Entry, Skipped, volumes_in
from data_util.errors import InputError, some

SUFFIXES = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "ct", "CT")  # in the order in which we would guess
ANATOMICAL, OF_MAPS = "anat", ("dwi", "pet", "perf")  # a session's folders
DATATYPES = (ANATOMICAL, *OF_MAPS)
BODY_PARTS = ("hemi", "chunk", "sample")  # entities in which two images of one thing never differ
_SUFFIX_BY_WORD = {"t1": "T1w", "t2": "T2w", "pd": "PDw"} | {suffix.lower(): suffix for suffix in SUFFIXES[:5]}
_KNOWN_SUFFIX = re.compile(rf"{'|'.join(SUFFIXES)}|[A-Z]\w*map|UNIT1|PDT2|angio|dwi|ADC|FA|pet|asl")
_CONTRASTS = ("part", "ce", "echo", "inv", "flip", "mt", "trc")  # entities that change how an image looks


def is_bids(folder: Path) -> bool:
    return any(any(folder.glob(f"{place}/{kind}")) for kind in DATATYPES for place in ("sub-*", "sub-*/ses-*"))


def entities_of(name: str) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))


def _entities(name: str) -> dict[str, str]:
    return {"part": "mag"} | entities_of(name)


def _suffix(name: str) -> str:
    return re.split(r"[_.]", name)[-1]


def _wanted_suffix(like: str, present: Sequence[str] = ()) -> str | None:
    """The BIDS suffix that the atlas's name implies, if any."""
    if _suffix(like) in present or (like.startswith("sub-") and _KNOWN_SUFFIX.fullmatch(_suffix(like))):
        return _suffix(like)
    return next(
        (_SUFFIX_BY_WORD[word] for word in re.split(r"[\W_]+", like.lower())[::-1] if word in _SUFFIX_BY_WORD), None
    )


def kind_of(name: str) -> str:
    """A name that chooses the same images of a tree as `name` does, and that says nothing of whose scan it is."""
    own = [f"{key}-{value}" for key, value in entities_of(name).items() if key in _CONTRASTS]
    return "_".join(["sub-any", *own, *filter(None, [_wanted_suffix(name)])])


def closest(name: str, others: Sequence[str]) -> list[int]:
    """Among the images of one session, the indices of those that go best with the image `name`."""
    own, misfits = entities_of(name), {}
    for index, other in enumerate(map(entities_of, others)):
        clashes = [key for key in own.keys() & other.keys() if own[key] != other[key]]
        if not set(clashes) & set(BODY_PARTS):
            misfits[index] = "run" in clashes, len(clashes), len(own.keys() ^ other.keys())
    return [index for index, misfit in misfits.items() if misfit == min(misfits.values())]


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


def _images(folder: Path, skipped: Skipped) -> list[Entry]:
    skipped.add_links(folder)
    subjects = [subject for subject in sorted(folder.glob("sub-*")) if subject.is_dir()]
    return [one for subject in subjects for one in volumes_in(subject, skipped) if one.path.parent.name in DATATYPES]


def bids_scans(folder: Path, like: str, skipped: Skipped, suffixes: Sequence[str] = ()) -> list[Entry]:
    """The raw images with these `suffixes`, or with the contrast of the scan named `like`, or with the usual one."""
    images = _images(folder, skipped)
    present = sorted({_suffix(entry.name) for entry in images})
    if not suffixes:
        suffix = _wanted_suffix(like, present) or next((one for one in SUFFIXES if one in present), None)
        if present and suffix not in present:
            raise InputError(
                f"{folder} has no {suffix or 'T1w'} images to match the atlas, only {some(present)}. To train on "
                f"another kind, end the atlas's file name with that suffix, as in atlas_{present[0]}.nii.gz. To "
                "segment another kind, give each scan by its path."
            )
        suffixes = [suffix or ""]
    chosen: list[Entry] = []
    for index, wanted in enumerate(suffixes):
        named = [entry for entry in images if _suffix(entry.name).casefold() == wanted.casefold()]
        # The atlas's name describes its first contrast: an enhanced T1 goes with a plain FLAIR.
        chosen += (_of_one_kind(named, _entities("")) if index else []) or _of_one_kind(named, _entities(like))
    for entry in images:
        if entry not in chosen and entry.path.parent.name == ANATOMICAL:
            skipped.add(f"images of a different kind from the chosen {' and '.join(suffixes)}", entry.path)
    return chosen


def bids_maps(folder: Path, skipped: Skipped, scans: Sequence[str]) -> list[Entry]:
    """Diffusion, PET, perfusion and quantitative images. If there are none, the other contrasts than the `scans`'."""
    own = {_suffix(name) for name in scans} | {"sbref", "m0scan"}
    others = [entry for entry in _images(folder, skipped) if _suffix(entry.name) not in own]
    return [one for one in others if one.path.parent.name in OF_MAPS or _suffix(one.name).endswith("map")] or others
