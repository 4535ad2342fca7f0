"""Say which scan each map belongs to. A map that could be another patient's is an error, and never a guess."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import find_scans
from data_util.datasets.subjects import is_image_kind, subject_and_session
from data_util.errors import InputError, noted, some, warn
from styleseg.study.model import Map
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.store import Study

_LAST_WORD = re.compile(r"(.+?)[-_. ]+([A-Za-z][A-Za-z0-9]+)")  # A number or a single letter names no contrast.
_BODY_PART = re.compile(r"_(hemi|chunk|sample)-([A-Za-z0-9+]+)")  # BIDS entities


def _without_last_word(name: str) -> str:
    return match[1] if (match := _LAST_WORD.fullmatch(name)) else name


def _without_contrast(name: str) -> str | None:
    return match[1] if (match := _LAST_WORD.fullmatch(name)) and is_image_kind(match[2]) else None


def owners(other: Case, scans: Mapping[str, Path]) -> list[str]:
    """The names of the `scans` that the first rule to fit any gives the map to."""
    subject, patient = subject_and_session(other.image), _without_last_word(other.name)
    parts = dict(_BODY_PART.findall(other.name))

    def has_its_subject(name: str) -> bool:
        is_same_part = all(parts.get(key, value) == value for key, value in _BODY_PART.findall(name))
        return is_same_part and subject_and_session(scans[name]) == subject

    rules: list[Callable[[str], bool]] = [lambda name: name == other.name]
    if subject[0]:
        rules += [has_its_subject, lambda name: name == patient and not subject_and_session(scans[name])[0]]
    else:
        rules += [lambda name: name == patient, lambda name: _without_contrast(name) in (other.name, patient)]
    return next(filter(None, ([name for name in scans if rule(name)] for rule in rules)), [])


def _found(place: Path, is_new: bool) -> list[Case]:
    """Each place is listed alone, so that pet/p1 and adc/p1 are both named p1."""
    try:
        with noted(quiet=not is_new):
            return find_scans([place])
    except InputError:
        if is_new:
            raise
        return []


def assign_maps(study: Study, given: Sequence[Path], cases: Sequence[Case]) -> list[str]:
    """Give each map that has been asked for to its scan. Gives the problems of those that are `given` now.

    Maps are matched against all `cases`, also those that have failed or that another shard is working on.
    """
    places, scans, problems = [Path(place) for place in study.requests().maps], study.scans(), []
    if not places and not any(scan.maps for scan in scans):
        return []
    names = {source.name: Path(source.image) for scan in scans for source in scan.sources}
    names |= {one.name: Path(one.image) for one in study.failures()} | {case.name: case.image for case in cases}
    identities = {name: scan.identity for scan in scans for name in scan.names}
    earlier = {one.hash: scan.identity for scan in study.scans(removed_too=True) for one in scan.maps}
    assigned: dict[str, dict[str, str]] = {}
    for place in places:
        for other in _found(place, place in given):
            found, hashed = owners(other, names), file_hash(other.image)
            whose = {identities.get(name, name) for name in found} or {earlier.get(hashed, "")} - {""}
            if len(whose) == 1:  # A map stays with its scan when that scan is renamed.
                assigned.setdefault(whose.pop(), {})[str(other.image)] = hashed
                continue
            cause = f"could belong to {some(found)}" if found else "has the name of no scan"
            problem = f"the map {other.image} {cause}. Name it after its scan, as in p1_pet.nii.gz for p1.nii.gz."
            if place in given:
                problems.append(problem)
            else:
                warn(problem)
    for record in scans:
        own = assigned.get(record.identity, {})
        with opened(study, record.identity) as scan:
            scan.change(maps=_updated(scan.record.maps, own, places))
    return problems


def _updated(earlier: Sequence[Map], found: Mapping[str, str], places: Sequence[Path]) -> list[Map]:
    """A map whose whole folder cannot be reached stays, unless it has turned up elsewhere."""
    by_hash = {one.hash: one for one in earlier}
    maps = [replace(by_hash.get(hashed, Map(path, hashed)), path=path) for path, hashed in found.items()]
    reachable = [place for place in places if place.exists()]
    for one in earlier:
        if one.path in found or one.hash in found.values() or Path(one.path).exists():
            continue
        if not Path(one.path).parent.exists() and not any(map(Path(one.path).is_relative_to, reachable)):
            maps.append(one)
        else:
            warn(f"the map {one.path} is gone, and is no longer measured.")
    return sorted(maps, key=lambda one: one.path)


def notice_changes(scan: OpenScan) -> None:
    """A map whose file has been replaced loses its measurements."""
    maps = []
    for one in scan.record.maps:
        hashed = file_hash(Path(one.path)) if Path(one.path).exists() else one.hash
        maps.append(one if hashed == one.hash else Map(one.path, hashed))
    scan.change(maps=maps)
