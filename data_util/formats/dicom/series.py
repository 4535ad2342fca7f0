"""Sort a folder's DICOM files into series, and tell the scans from the localisers and reports."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_util.errors import InputError
from data_util.files.links import broken_links, link_problem
from data_util.formats.dicom.instance import RTSTRUCT, SEG, Frame, Instance, is_dicom, load, parsing, read_instance
from data_util.formats.header import MIN_SLICES

SAME_PLACE = 1e-3  # millimetres
SAME_AXES = 0.01  # in any component of a direction
_LOCALISER = re.compile(r"locali[sz]er|scout|survey|topogram", re.IGNORECASE)


def _parallel(frame: Frame, other: Frame) -> bool:
    if frame.axes is None or other.axes is None:
        return frame.size == other.size and frame.axes is other.axes
    return frame.size == other.size and np.abs(frame.axes - other.axes).max() < SAME_AXES


@dataclass(frozen=True)
class Series:
    instances: tuple[Instance, ...]

    @property
    def first(self) -> Instance:
        return self.instances[0]

    @functools.cached_property
    def stacks(self) -> list[list[Frame]]:
        """The frames that have one size and one direction, the most first. A reformat may bring its localiser."""
        stacks: list[list[Frame]] = []
        for frame in (frame for instance in self.instances if instance.is_scan for frame in instance.frames):
            stack = next((stack for stack in stacks if _parallel(frame, stack[0])), None)
            stack.append(frame) if stack else stacks.append([frame])
        return sorted(stacks, key=len, reverse=True)

    @property
    def is_scan(self) -> bool:
        is_localiser = all(one.is_localiser for one in self.instances) or _LOCALISER.search(self.first.description)
        return bool(self.stacks) and (len(self.stacks[0]) >= MIN_SLICES or self.first.is_mosaic) and not is_localiser

    @property
    def volumes(self) -> int:
        """How many frames share a position, at most."""
        positions = [frame.position for frame in self.stacks[0] if frame.position is not None]
        cells = np.round(np.reshape(positions, (-1, 3)) / (10 * SAME_PLACE))
        least = 2 if self.first.is_mosaic else 1  # Mosaics are how functional and diffusion series are stored.
        return int(np.unique(cells, axis=0, return_counts=True)[1].max(initial=least))


@dataclass(frozen=True)
class Folder:
    """`drawings` are segmentations and structure sets. `problems` name the files that cannot be read."""

    series: list[Series]
    drawings: list[Instance]
    problems: list[str]

    @property
    def scans(self) -> list[Series]:
        return [series for series in self.series if series.is_scan]


@functools.lru_cache(16)
def _sorted(stamps: tuple[tuple[Path, int, int], ...]) -> Folder:
    series: dict[tuple[str, ...], dict[object, Instance]] = {}
    drawings: list[Instance] = []
    problems: list[str] = []
    for path in (path for path, _, _ in stamps if is_dicom(path)):
        try:
            instance = read_instance(path)
        except InputError as error:
            problems += error.problems
            continue
        if instance.kind in (SEG, RTSTRUCT):
            drawings.append(instance)
        else:
            identity = (
                instance.uid or path,
                *(str(frame.position) for frame in instance.frames[:1]),
            )  # A copy is dropped.
            series.setdefault((instance.patient, instance.study, instance.series), {}).setdefault(identity, instance)
    return Folder([Series(tuple(instances.values())) for instances in series.values()], drawings, problems)


def read_folder(folder: Path) -> Folder:
    """The DICOM files directly in `folder`. They are parsed again only when one has changed."""
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return _sorted(tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in files))


def whole_files(series: Series) -> Sequence[Instance]:
    """The files of a series that has one volume in each, or else none."""
    each_whole = all(instance.is_scan and len(instance.frames) >= MIN_SLICES for instance in series.instances)
    return series.instances if each_whole and series.volumes == len(series.instances) else ()


def _may_be_a_slice(path: Path) -> bool:
    return path.suffix.lower() in (".dcm", ".ima") or not re.search("[a-z]", path.suffix.lower())


def series_at(path: Path) -> Series:
    """The one scan in a folder, or the scan that a file is a part of."""
    alone = None if path.is_dir() else read_instance(path)
    folder = read_folder(path if alone is None else path.parent)
    if alone is None or len(alone.frames) < MIN_SLICES:  # An unreadable file may be a slice of this scan.
        lost = [link for link in broken_links(path if alone is None else path.parent) if _may_be_a_slice(link)]
        if problems := [*folder.problems, *map(link_problem, lost)]:
            raise InputError(*problems[:3])
    if alone is not None:
        own = (one for one in folder.series if any(instance.path == path for instance in one.instances))
        series = next(own, Series((alone,)))
        candidates = [Series((alone,)) if whole_files(series) else series]
    else:
        candidates = folder.scans or folder.series
    candidates = [series for series in candidates if series.stacks]
    if not candidates:
        raise InputError(f"{path} contains no DICOM scan. Give the folder that contains the scan's DICOM files.")
    if len(candidates) > 1:
        raise InputError(f"{path} contains {len(candidates)} DICOM series. To choose a series, give one of its files.")
    return candidates[0]


def refers_to(drawing: Instance, series: Series) -> bool:
    """Whether a segmentation or a structure set names this series, or any of its images."""
    ours = {series.first.series, *(instance.uid for instance in series.instances)} - {""}
    with parsing(drawing.path):
        named = ("SeriesInstanceUID", "ReferencedSOPInstanceUID")
        return any(one.keyword in named and str(one.value) in ours for one in load(drawing.path).iterall())


def files_with(path: Path) -> list[Path]:
    """The files that are read when `path` is given."""
    try:
        return [instance.path for instance in series_at(path).instances] if read_instance(path).is_scan else [path]
    except InputError:  # Reading it will say what is wrong.
        return [path]
