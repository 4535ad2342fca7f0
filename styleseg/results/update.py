"""Bring every derived file up to date with the study's record. All commands and the workbench end by calling this."""

import functools
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.case import file_hash
from data_util.datasets.discover import EXTRAS
from data_util.errors import InputError, noted, warn, within_memory
from data_util.files.atomic import StorageError, replacing, write_text
from data_util.files.text import write_csv
from data_util.formats.label_maps import read_labels
from data_util.pictures import Zoomed, write_picture
from data_util.volume import split
from styleseg.results import derivatives, extras
from styleseg.results.comparison import answer_of, write_comparison
from styleseg.results.maps import measured_on
from styleseg.results.measurements import measured
from styleseg.results.paragraph import about_results
from styleseg.results.report import report
from styleseg.results.tables import tables
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.study import outputs
from styleseg.study.asking import refresh_participants
from styleseg.study.edits import Namesakes, find_namesakes, ids_in
from styleseg.study.maps import notice_changes
from styleseg.study.model import LABEL_MAP, Measured, Requests, Source
from styleseg.study.open_scan import OpenScan, opened
from styleseg.study.review import take_in_edits
from styleseg.study.snapshot import Snapshot
from styleseg.study.stamp import stamped
from styleseg.study.store import Study

Writers = Mapping[Path, outputs.Writer]
WITHOUT_IMAGE = " without its image"  # ends what a measurement was made from, while the scan's file is gone


def bring_up_to_date(study: Study) -> list[str]:
    """Record the user's new edits, and make each file whose source has changed. Gives the problems."""
    problems, scans, requests = refresh_participants(study), study.scans(removed_too=True), study.requests()
    namesakes = find_namesakes(study, study.folder, scans, [])
    for record in scans:
        with opened(study, record.identity) as scan:
            problems += update_scan(scan, requests, namesakes)
    with study.lock():  # Shards take turns, so the last to finish leaves the tables whole.
        now = Snapshot.of(study)
        for name, rows in tables(now).items():
            is_optional = name in ("changes.csv", "estimates.csv") or (name == "maps.csv" and not now.requests.maps)
            if len(rows) > 1 or not is_optional or (study.folder / name).exists():
                write_csv(study.folder / name, rows)
        answer, hindrances = answer_of(now)
        for hindrance in hindrances:
            warn(f"the groups are not compared at present: {hindrance}")
        if now.requests.question:
            write_comparison(study.folder, answer)
        write_text(study.folder / METHODS_TEXT, about_results(now, answer) + "\n")
        with replacing(study.folder / "report.html") as temporary:
            report(now, answer).dump(str(temporary), "utf-8", "backslashreplace")
        if now.run:
            now.run.table.write_colour_tables(study.folder / "colours")
            for folder in now.requests.bids:
                derivatives.describe(Path(folder), now.run, about_results(now, None))
    return problems


@contextmanager
def _noting(problems: list[str], source: object) -> Iterator[None]:
    """A file that cannot be made never stops the others."""
    try:
        with within_memory(source):
            yield
    except StorageError:
        raise
    except InputError as error:
        problems.extend(error.problems)


def update_scan(scan: OpenScan, requests: Requests, namesakes: Namesakes) -> list[str]:
    """The part of `bring_up_to_date` that concerns one scan alone."""
    take_in_edits(scan, namesakes)
    problems = [scan.record.problem] if scan.record.problem else []
    if not scan.record.is_predicted:
        return problems
    steps = [functools.partial(_bids_copies, scan, requests)]
    if not problems:
        notice_changes(scan)
        kinds = dict.fromkeys([*requests.save, *(one.kind for one in scan.record.outputs.values())])
        steps = [
            functools.partial(write_label_maps, scan),
            functools.partial(_measure, scan),
            *(functools.partial(_measure_map, scan, index) for index in range(len(scan.record.maps))),
            *(functools.partial(_extra, scan, kind) for kind in kinds if kind in EXTRAS),
            *steps,
        ]
    for step in steps:
        with _noting(problems, scan.record.sources[0].image):
            step()
    return problems


def _version(scan: OpenScan, with_regions: bool) -> str:
    """Names the current labels, with the names, colours and any regions that an output shows."""
    requests = scan.study.requests()
    asked = [requests.renamed, with_regions and (requests.regions or requests.totals) and scan.regions]
    return scan.record.version + (f" {zlib.crc32(ascii(asked).encode()):x}" if any(asked) else "")


def _label_map(scan: OpenScan, source: Source, path: Path) -> None:
    record = scan.record
    is_as_predicted = record.reviewed is None or np.array_equal(scan.labels, scan.predicted)
    if is_as_predicted and source.axes in (None, record.axes):
        shutil.copyfile(scan.study.stored(record.prediction.file), path)
        return
    image = scan.volume_of(source, record.prediction.orientation).as_image(scan.labels)
    nib.save(stamped(image) if is_as_predicted else image, path)


def _user_saved_the_labels(scan: OpenScan, path: Path) -> bool:
    """Whether the user saved this file, and it holds the scan's current labels."""
    if scan.record.reviewed is None or not outputs.is_as_last_read(scan, path):
        return False
    try:
        with noted(quiet=True):
            saved = ids_in(read_labels(path, scan.record.prediction.orientation, scan.volume), scan.table)
    except InputError:  # It has the structures of an earlier run.
        return False
    return np.array_equal(saved, scan.labels)


def _update_label_files(scan: OpenScan, name: str, kind: str, writers: Callable[[Path], Writers]) -> None:
    """A file that the user saved with the current labels stays as it is."""
    version, path = scan.record.version if kind == LABEL_MAP else _version(scan, False), scan.study.path(name, kind)
    if outputs.is_current(scan.study, scan.record, name, kind, version):
        return
    if _user_saved_the_labels(scan, path):
        outputs.adopt(scan, name, kind, version)
    else:
        outputs.put(scan, name, kind, version, writers(path))


def write_label_maps(scan: OpenScan) -> None:
    """Under the scan's name, and under that of each copy."""
    for source in scan.record.sources:
        _update_label_files(scan, source.name, LABEL_MAP, functools.partial(_label_map_writer, scan, source))


def _label_map_writer(scan: OpenScan, source: Source, path: Path) -> Writers:
    return {path: functools.partial(_label_map, scan, source)}


def _measure(scan: OpenScan) -> None:
    """With the report's pictures: of a series, at its largest."""
    study, record, version = scan.study, scan.record, _version(scan, True)
    has_image, made_from = record.sources[0].is_intact, record.measured and record.measured.made_from
    if has_image and made_from == version:
        if outputs.is_current(study, record, record.name, outputs.PICTURES, version):
            return
    elif not has_image and made_from in (version, version + WITHOUT_IMAGE):
        return
    table, correction = scan.table.unmerged(), scan.correction(record.reviewed)
    classes, numbers = table.to_classes(scan.labels), list[int]()
    writers: Writers = {}
    if has_image:
        largest = int(np.argmax([np.count_nonzero(one) for one in split(classes)]))
        shown, colours = split(classes)[largest], table.colours()
        zoomed = Zoomed(scan.volume.frame(largest), shown)
        shades, lines, numbers = zoomed.stack(colours)
        pictures = {"jpg": zoomed.three_planes(shown, colours), "stack.jpg": shades, "png": lines}
        writers = {
            study.picture(record.name, kind): functools.partial(write_picture, one) for kind, one in pictures.items()
        }
    made_from = version + ("" if has_image else WITHOUT_IMAGE)
    rows = measured(scan.volume, classes, table, scan.regions)
    scan.change(measured=Measured(made_from, rows, correction.extent if correction else "", numbers))
    outputs.put(scan, record.name, outputs.PICTURES, version, writers)


def _measure_map(scan: OpenScan, index: int) -> None:
    record, version = scan.record, _version(scan, True)
    other = record.maps[index]
    if record.is_left_out or other.is_disputed or (other.measured and other.measured.made_from == version):
        return
    found = None
    try:
        table = scan.table.unmerged()
        rows = measured_on(
            other.path, scan.volume, table.to_classes(scan.labels), table, scan.regions, record.prediction.orientation
        )
        found = Measured(version, rows)
    finally:  # Rows from earlier labels must not stay.
        scan.change(maps=[replace(one, measured=found) if one is other else one for one in record.maps])


def _extra(scan: OpenScan, kind: str) -> None:
    """One of --save. The networks' own files come with a prediction, and go when it is no longer the current one."""
    study, record = scan.study, scan.record
    if kind in extras.FROM_NETWORKS:
        found = outputs.paths_of(study, record, record.name, kind).values()
        if any(one.made_from != record.prediction.file for one in found):
            outputs.put(scan, record.name, kind, "", {})
    elif extras.can_have(record, kind):

        def writers(path: Path) -> Writers:
            return extras.writers(kind, path, scan.volume, scan.labels, scan.table.segments)

        try:
            _update_label_files(scan, record.name, kind, writers)
        except InputError:  # A copy of earlier labels must not stay.
            outputs.put(scan, record.name, kind, "", {})
            raise


def _copy_of_the_label_map(scan: OpenScan, path: Path) -> None:
    """Byte for byte, unless that file has been saved again since it was read."""
    record, own = scan.record, scan.study.path(scan.record.name)
    output = record.outputs.get(scan.study.key(own))
    if output and output.made_from == record.version and own.exists():
        shutil.copyfile(own, path)
        if file_hash(path) == output.hash:
            return
    _label_map(scan, record.sources[0], path)


def _bids_copies(scan: OpenScan, requests: Requests) -> None:
    study, record = scan.study, scan.record
    place = derivatives.place_of(record.name, Path(record.sources[0].image)) if requests.bids else None
    is_counted = not (record.is_left_out or record.is_missing or record.problem or study.failure(record.name))
    paths = [Path(folder) / place for folder in requests.bids] if place and is_counted else []
    found = outputs.paths_of(study, record, record.name, outputs.BIDS)
    if set(found) == set(paths) and (
        not paths or outputs.is_current(study, record, record.name, outputs.BIDS, record.version)
    ):
        outputs.check_copies(scan, found)
        return
    write = functools.partial(_copy_of_the_label_map, scan)
    outputs.put(scan, record.name, outputs.BIDS, record.version, dict.fromkeys(paths, write))
