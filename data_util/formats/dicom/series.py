"""Sort a folder's DICOM files into series, and tell the scans from the localisers and reports."""

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_util.errors import InputError
from data_util.files.links import broken_links, link_problem
from data_util.formats.dicom import cine
from data_util.formats.dicom.instance import (
    DOSE,
    RTSTRUCT,
    SEG,
    Frame,
    Instance,
    is_dicom,
    load,
    parsing,
    read_instance,
)
from data_util.formats.dicom.timing import by_position, clock_of, other_than_time
from data_util.formats.header import MIN_SLICES

SAME_AXES = 0.01  # in any component of a direction
_LOCALISER = re.compile(r"locali[sz]er|scout|survey|topogram", re.IGNORECASE)


def _parallel(frame: Frame, other: Frame) -> bool:
    if frame.axes is None or other.axes is None:
        return frame.size == other.size and frame.axes is other.axes
    return frame.size == other.size and np.abs(frame.axes - other.axes).max() < SAME_AXES


@dataclass(frozen=True)
class Series:
    """`notes` tell the user what was left out of it."""

    instances: tuple[Instance, ...]
    notes: tuple[str, ...] = ()

    @property
    def first(self) -> Instance:
        return self.instances[0]

    @functools.cached_property
    def stacks(self) -> list[list[Frame]]:
        """The frames that have one size and one direction, the most first. A reformat may bring its localiser."""
        stacks: list[list[Frame]] = []
        for frame in (frame for one in self.instances if one.is_scan or one.kind == DOSE for frame in one.frames):
            stack = next((stack for stack in stacks if _parallel(frame, stack[0])), None)
            stack.append(frame) if stack else stacks.append([frame])
        return sorted(stacks, key=len, reverse=True)

    @functools.cached_property
    def places(self) -> list[list[Frame]]:
        """The frames at each position of the first stack."""
        return by_position(self.stacks[0]) if self.stacks else []

    @property
    def is_scan(self) -> bool:
        is_localiser = all(one.is_localiser for one in self.instances) or _LOCALISER.search(self.first.description)
        is_stack = len(self.places) >= MIN_SLICES or (self.first.is_mosaic and bool(self.stacks))
        return is_stack and not is_localiser and self.first.kind != DOSE

    @property
    def volumes(self) -> int:
        """How many frames share a position, at most. Mosaics are how functional and diffusion series are stored."""
        return max([2 if self.first.is_mosaic else 1, *map(len, self.places)])


@dataclass(frozen=True)
class Folder:
    """`drawings` are segmentations and structure sets. `problems` name the files that cannot be read."""

    series: list[Series]
    drawings: list[Instance]
    problems: list[str]

    @property
    def scans(self) -> list[Series]:
        return [series for series in self.series if series.is_scan]


def _pixels(instance: Instance) -> bytes | None:
    with contextlib.suppress(InputError), parsing(instance.path):
        return load(instance.path, pixels=True).get("PixelData")
    return None


def _without_copies(instances: Sequence[Instance]) -> Series:
    """An archive may export a slice twice, under two identifiers."""
    alike: dict[str, list[Instance]] = {}
    for one in instances:
        others = alike.setdefault(str([(frame.position, frame.weighting, frame.times) for frame in one.frames[:1]]), [])
        has_place = one.frames and one.frames[0].position is not None
        if not (has_place and others and _pixels(one) is not None and _pixels(one) == _pixels(others[0])):
            others.append(one)
    kept = sorted((one for others in alike.values() for one in others), key=lambda one: one.path)
    copies = len(instances) - len(kept)
    return Series(tuple(kept), (f"{copies} of its files are copies of others, and were skipped",) * bool(copies))


def _with_cines_joined(found: Sequence[Series]) -> list[Series]:
    whole, cines = [], list[list[Series]]()
    for series in found:
        if not cine.is_one_slice_in_time(series.instances):
            whole.append(series)
            continue
        same = (one for one in cines if cine.stack_key(one[0].first) == cine.stack_key(series.first))
        parts = next((one for one in same if _parallel(one[0].stacks[0][0], series.stacks[0][0])), None)
        parts.append(series) if parts else cines.append([series])
    for parts in cines:
        latest = cine.latest_of_each_slice([one.instances for one in parts])
        repeated = len(parts) - len(latest)
        notes = (f"{repeated} of its slices were acquired again, and only the later series were used",) * bool(repeated)
        whole.append(Series(tuple(sorted(itertools.chain(*latest), key=lambda one: one.path)), notes))
    return whole


@functools.lru_cache(64)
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
        elif instance.kind == DOSE:  # The doses of a plan's beams share a series.
            series[(str(path),)] = {path: instance}
        else:
            identity = (
                instance.uid or path,
                *(str(frame.position) for frame in instance.frames[:1]),
            )  # A copy is dropped.
            series.setdefault((instance.patient, instance.study, instance.series), {}).setdefault(identity, instance)
    return Folder(_with_cines_joined([_without_copies([*one.values()]) for one in series.values()]), drawings, problems)


def _read_files(folder: Path) -> Folder:
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return _sorted(tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in files))


def read_folder(folder: Path) -> Folder:
    """The DICOM files directly in `folder`. They are parsed again only when one has changed.

    If they are one slice of a cine, the other slices are taken from the folders beside it.
    """
    own = _read_files(folder)
    if len(own.series) != 1 or not cine.is_one_slice_in_time(own.series[0].instances):
        return own
    beside = [_read_files(one) for one in cine.folders_like(folder, own.series[0].first)]
    joined = _with_cines_joined([series for one in beside for series in one.series])
    parallel = [one for one in joined if one.is_scan and _parallel(one.stacks[0][0], own.series[0].stacks[0][0])]
    if len(parallel) != 1 or len({one.series for one in parallel[0].instances}) == 1:
        return own
    return Folder(parallel, own.drawings, [problem for one in beside for problem in one.problems])


def whole_files(series: Series) -> Sequence[Instance]:
    """The files of a series that has one volume in each, unless those are the frames of a time series."""
    each_whole = all(instance.is_scan and len(instance.frames) >= MIN_SLICES for instance in series.instances)
    if not each_whole or series.volumes != len(series.instances):
        return ()
    is_in_time = series.volumes > 1 and not other_than_time(series.places) and clock_of(series.places) is not None
    return () if is_in_time else series.instances


def _may_be_a_slice(path: Path) -> bool:
    return path.suffix.lower() in (".dcm", ".ima") or not re.search("[a-z]", path.suffix.lower())


def series_at(path: Path, doses_too: bool = False) -> Series:
    """The one scan in a folder, or the scan that a file is a part of."""
    alone = None if path.is_dir() else read_instance(path)
    folder = read_folder(path if alone is None else path.parent)
    if alone is None or len(alone.frames) < MIN_SLICES:  # An unreadable file may be a slice of this scan.
        lost = [link for link in broken_links(path if alone is None else path.parent) if _may_be_a_slice(link)]
        if problems := [*folder.problems, *map(link_problem, lost)]:
            raise InputError(*problems[:3])
    if alone is not None:
        own = (one for one in folder.series if any(each.path.absolute() == path.absolute() for each in one.instances))
        series = next(own, Series((alone,)))
        candidates = [Series((alone,)) if whole_files(series) else series]
    else:
        candidates = folder.scans or folder.series
    candidates = [series for series in candidates if series.stacks and (doses_too or series.first.kind != DOSE)]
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
