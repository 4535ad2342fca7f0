"""Say which scan each map belongs to. A map that could be another patient's is an error, and never a guess."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.bids import BODY_PARTS, entities_of
from data_util.datasets.case import Case, file_hash
from data_util.datasets.discover import find_maps
from data_util.datasets.subjects import is_image_kind, subject_and_session
from data_util.errors import InputError, noted, some, warn
from data_util.formats.table import split_name
from styleseg.study.model import Map
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.store import Study

_LAST_WORD = re.compile(r"(.+?)[-_. ]+([A-Za-z][A-Za-z0-9]+)")  # A number or a single letter names no contrast.


def _without_last_word(name: str) -> str:
    return match[1] if (match := _LAST_WORD.fullmatch(name)) else name


def _without_contrast(name: str) -> str | None:
    return match[1] if (match := _LAST_WORD.fullmatch(name)) and is_image_kind(match[2]) else None


def owners(other: Case, scans: Mapping[str, Path]) -> list[str]:
    """The names of the `scans` that the first rule to fit any gives the map to."""
    subject, patient = subject_and_session(other.image), _without_last_word(other.name)
    own = entities_of(other.name)

    def has_its_subject(name: str, shared: Collection[str] = BODY_PARTS) -> bool:
        """With the same value of each of the `shared` entities that both have."""
        agrees = all(own.get(key, value) == value for key, value in entities_of(name).items() if key in shared)
        return agrees and subject_and_session(scans[name]) == subject

    rules: list[Callable[[str], bool]] = [lambda name: name == other.name]
    if subject[0]:
        if sum(map(has_its_subject, scans)) > 1:  # Other entities, such as the run, only break a tie.
            rules += [lambda name: has_its_subject(name, own)]
        rules += [has_its_subject, lambda name: name == patient and not subject_and_session(scans[name])[0]]
    else:
        rules += [lambda name: name == patient, lambda name: _without_contrast(name) in (other.name, patient)]
    return next(filter(None, ([name for name in scans if rule(name)] for rule in rules)), [])


def _found(place: Path, is_new: bool, scans: Collection[Path]) -> list[Case]:
    """Each place is listed alone, so that pet/p1 and adc/p1 are both named p1."""
    try:
        with noted(quiet=not is_new):
            return find_maps(place, [split_name(path)[0] for path in scans])
    except InputError:
        if is_new:
            raise
        return []


def assign_maps(study: Study, given: Sequence[Path], cases: Sequence[Case]) -> list[str]:
    """Give each map that has been asked for to its scan. Gives the problems.

    A map that fits no scan is a problem if it is `given` now, and later only a warning.
    Maps are matched against all `cases`, also those that have failed or that another shard is working on.
    """
    requests, recorded, problems = study.requests(), study.scans(removed_too=True), []
    places, scans = [Path(place) for place in requests.maps], [scan for scan in recorded if scan.sources]
    if not places and not any(scan.maps for scan in scans):
        return []
    names = {name: Path(image) for name, image in requests.expected.items() if Path(image).exists()}
    names |= {source.name: Path(source.image) for scan in scans for source in scan.sources}
    names |= {one.name: Path(one.image) for one in study.failures()} | {case.name: case.image for case in cases}
    identities = {name: scan.identity for scan in scans for name in scan.names}
    earlier = {one.hash: scan.identity for scan in recorded for one in scan.maps}
    holders = {(one.path, one.hash): scan for scan in scans for one in scan.maps}
    assigned: dict[str, list[Map]] = {}
    for place in places:
        for other in _found(place, place in given, names.values()):
            found, new = owners(other, names), Map(str(other.image), file_hash(other.image))
            whose = {identities.get(name, name) for name in found} or {earlier.get(new.hash, "")} - {""}
            holder = holders.get((new.path, new.hash))
            if holder and len(whose) == 1 and holder.identity not in whose:
                # Either the scan had the wrong name before, or the map has it now.
                assigned.setdefault(holder.identity, []).append(replace(new, is_disputed=True))
                problems.append(
                    f"the map {new.path} belonged to the scan that is now named {holder.name}, but its name fits "
                    f"{found[0]}, so it is not measured. If it is the map of {holder.name}, rename it after that scan. "
                    "If its name is right, run styleseg review with --forget maps, and give --maps again."
                )
            elif len(whose) == 1:  # A map stays with its scan when that scan is renamed.
                assigned.setdefault(whose.pop(), []).append(new)
            else:
                cause = f"could belong to {some(found)}" if found else "has the name of no scan"
                problem = f"the map {new.path} {cause}. Name it after its scan, as in p1_pet.nii.gz for p1.nii.gz."
                if place in given:
                    problems.append(problem)
                else:
                    warn(problem)
    for record in scans:
        with opened(study, record.identity) as scan:
            scan.change(maps=_updated(scan.record.maps, assigned.get(record.identity, []), places))
    return problems


def _updated(earlier: Sequence[Map], found: Sequence[Map], places: Sequence[Path]) -> list[Map]:
    """A map whose whole folder cannot be reached stays, unless it has turned up elsewhere."""
    measured = {one.hash: one.measured for one in earlier}
    maps = [one if one.is_disputed else replace(one, measured=measured.get(one.hash)) for one in dict.fromkeys(found)]
    reachable, hashes = [place for place in places if place.exists()], {one.hash for one in found}
    for one in earlier:
        if one.hash in hashes or Path(one.path).exists():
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
