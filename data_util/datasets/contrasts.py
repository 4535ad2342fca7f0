"""Find which files are one patient's contrasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.datasets.case import Case, unique_names
from data_util.datasets.discover import find_scans
from data_util.errors import InputError, some, warn
from data_util.formats.table import DICOM, split_name

FIRST = "first"  # for --contrasts: only the first channel of a Decathlon or nnU-Net folder
_SEPARATORS = "_-. "
_ACQUISITION = re.compile(r"_(acq|rec)-[^_]+")  # BIDS entities in which one session's contrasts may differ


@dataclass(frozen=True)
class Contrasts:
    """The `names` of a dataset's contrasts, if it has several, and the `endings` of their files.

    Without endings they are numbered as nnU-Net's are, or lie along a fourth axis.
    """

    names: tuple[str, ...] = ()
    endings: tuple[str, ...] = ()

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

    def find(self, paths: Sequence[Path], like: str = "") -> list[Case]:
        """As `find_scans`, but a case is a patient."""
        return self.grouped(find_scans(paths, like, self.endings))

    def grouped(self, scans: Sequence[Case]) -> list[Case]:
        if not self.names:
            return list(scans)
        endings = self.endings or tuple(f"{index:04}" for index in range(len(self.names)))
        patients: dict[Path, dict[int, Path]] = {}
        others: list[Case] = []
        for scan in scans:
            if (match := patient_and_contrast(scan, endings)) is None:
                others.append(scan)
            elif (taken := patients.setdefault(match[0], {}).setdefault(match[1], scan.image)) != scan.image:
                raise InputError(
                    f"{taken} and {scan.image} are both the {self.names[match[1]]} contrast of the same patient. Move "
                    "one of the two out of the folder."
                )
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

    def _case(self, name: str, files: dict[int, Path]) -> Case:
        lead = min(files)
        return Case(name, files[lead], None, tuple(files.get(at) for at in range(len(self.names)) if at != lead), lead)


def patient_and_contrast(scan: Case, endings: Sequence[str]) -> tuple[Path, int] | None:
    """A path that identifies the scan's patient and ends in the patient's name, and the index of the scan's ending."""
    stem, ending = split_name(scan.image)
    stem = stem if ending not in ("", *DICOM) or scan.image.is_dir() else scan.name
    for index in sorted(range(len(endings)), key=lambda index: -len(endings[index])):
        if match := re.search(rf"(^|[{re.escape(_SEPARATORS)}]+){re.escape(endings[index])}$", stem, re.IGNORECASE):
            rest = stem[: match.start()]
            rest = _ACQUISITION.sub("", rest) if rest.startswith("sub-") else rest
            # A DICOM series' folder, such as 3_t2, may start with its number, which is not the patient's.
            is_numbered = scan.image.is_dir() and rest.isdigit() and scan.name != stem
            return scan.image.parent if not rest or is_numbered else scan.image.parent / rest, index
    return None
