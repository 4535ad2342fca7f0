"""Find which files are one patient's contrasts."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.datasets.bids import DATATYPES, closest
from data_util.datasets.case import Case, unique_names
from data_util.datasets.discover import find_scans
from data_util.errors import InputError, some, warn
from data_util.formats.nifti import volumes_in_header
from data_util.formats.table import DICOM, split_name

FIRST = "first"  # for --contrasts: only the first channel of a Decathlon or nnU-Net folder
_SEPARATORS = "_-. "
_SESSION = re.compile(r"sub-[A-Za-z0-9+]+(_ses-[A-Za-z0-9+]+)?(?=(_[a-z]+-[A-Za-z0-9+]+)*$)")
_ACQUISITION = re.compile(r"_(acq|rec)-[^_]+")  # BIDS entities that a patient's name leaves out


@dataclass(frozen=True)
class Contrasts:
    """The `names` of a dataset's contrasts, if it has several, and the `endings` of their files.

    Without endings they lie along a fourth axis, or are numbered as nnU-Net's are: by `numbers`, or else from 0.
    """

    names: tuple[str, ...] = ()
    endings: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()

    @classmethod
    def named(cls, words: Sequence[str]) -> "Contrasts":
        """Parse the values of --contrasts."""
        if list(words) == [FIRST]:
            return cls()
        names = tuple(word.strip(_SEPARATORS) for word in words)
        if len({name.casefold() for name in names if name}) < max(len(names), 2):
            raise InputError(
                f"--contrasts {','.join(words)} is not valid. Give two or more different endings of file names, as in "
                f"t2,adc, or the word {FIRST}."
            )
        return cls(names, names)

    @property
    def _file_endings(self) -> tuple[str, ...]:
        return self.endings or tuple(f"{number:04}" for number in self.numbers or range(len(self.names)))

    def find(self, paths: Sequence[Path], like: str = "") -> list[Case]:
        """As `find_scans`, but a case is a patient. A further contrast may be a mask."""
        return self.grouped(find_scans(paths, like, self.endings, self._file_endings[1:]))

    def grouped(self, scans: Sequence[Case]) -> list[Case]:
        if not self.names:
            return list(scans)
        endings, others = self._file_endings, list[Case]()
        patients: dict[Path, dict[int, Path]] = {}
        sessions: dict[Path, dict[int, list[Path]]] = {}
        matches = [patient_and_contrast(scan, endings) for scan in scans]
        files_of = Counter(match[0] for match in matches if match)
        for scan, match in zip(scans, matches, strict=True):
            # If all the files share one name, their numbers may count patients.
            if match is None or (1 in (files_of[match[0]], len(files_of)) and self._are_all_in(scan.image)):
                others.append(scan)
            elif session := _SESSION.match(match[0].name) if self.endings else None:
                folder = scan.image.parent
                home = folder.parent if folder.name in DATATYPES else folder
                sessions.setdefault(home / session[0], {}).setdefault(match[1], []).append(scan.image)
            elif (taken := patients.setdefault(match[0], {}).setdefault(match[1], scan.image)) != scan.image:
                raise InputError(
                    f"{taken} and {scan.image} are both the {self.names[match[1]]} contrast of the same patient. Move "
                    "one of the two out of the folder."
                )
        for images in sessions.values():
            patients |= _paired(images)
        names = unique_names(list(patients), [patient.name for patient in patients])
        cases = [self._case(name, files) for name, files in zip(names, patients.values(), strict=True)]
        if not self.endings:
            return [*cases, *(Case(one.name, one.image, None, (one.image,) * (len(self.names) - 1)) for one in others)]
        unnamed = f"these names do not end in a contrast ({some(endings)}): {some([one.image for one in others], 3)}."
        if not cases:
            raise InputError(
                f"{unnamed} Name each file after its patient and its contrast, as in p1_{endings[0]}.nii.gz."
            )
        if others:
            warn(f"{unnamed} These scans were skipped.")
        return cases

    def _are_all_in(self, image: Path) -> bool:
        """Whether one file holds the contrasts along its fourth axis."""
        return not self.endings and volumes_in_header(image) == len(self.names)

    def _case(self, name: str, files: dict[int, Path]) -> Case:
        lead = min(files)
        return Case(name, files[lead], None, tuple(files.get(at) for at in range(len(self.names)) if at != lead), lead)


def _paired(images: Mapping[int, Sequence[Path]]) -> dict[Path, dict[int, Path]]:
    """From a BIDS session's images of each contrast: a patient for each image of the first, by a path with its name."""
    (lead, firsts), *further = sorted(images.items())
    stems = {first: re.sub(r"[-_. ]+[^-_. ]+$", "", split_name(first)[0]) for first in firsts}
    names = {first: _ACQUISITION.sub("", stem) for first, stem in stems.items()}
    names, patients = names if len(set(names.values())) == len(names) else stems, {}
    for first in firsts:
        patients[first.with_name(names[first])] = files = {lead: first}
        for index, candidates in further:
            best = [candidates[at] for at in closest(first.name, [one.name for one in candidates])]
            if len(best) > 1:
                warn(f"{some(best)} go equally well with {first.name}. The first of them is used.")
            files |= {index: best[0]} if best else {}
    return patients


def patient_and_contrast(scan: Case, endings: Sequence[str]) -> tuple[Path, int] | None:
    """A path that identifies the scan's patient and ends in the patient's name, and the index of the scan's ending."""
    stem, ending = split_name(scan.image)
    stem = stem if ending not in ("", *DICOM) or scan.image.is_dir() else scan.name
    for index in sorted(range(len(endings)), key=lambda index: -len(endings[index])):
        if match := re.search(rf"(^|[{re.escape(_SEPARATORS)}]+){re.escape(endings[index])}$", stem, re.IGNORECASE):
            rest = stem[: match.start()]
            # A DICOM series' folder, such as 3_t2, may start with its number, which is not the patient's.
            is_numbered = scan.image.is_dir() and rest.isdigit() and scan.name != stem
            return scan.image.parent if not rest or is_numbered else scan.image.parent / rest, index
    return None
