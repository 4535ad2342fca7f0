"""The entry point for reading labels: a label map, a segmentation, contours, or a folder of masks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_util.errors import InputError, some, warn
from data_util.files.links import broken_links, link_problem
from data_util.formats import mitk, nifti, slicer, tiff
from data_util.formats.contents import companion
from data_util.formats.dicom import rtstruct, seg
from data_util.formats.dicom.instance import RTSTRUCT, SEG, Instance, read_instance
from data_util.formats.dicom.series import read_folder, refers_to, series_at
from data_util.formats.fourth_axis import labels_in_time
from data_util.formats.header import MAX_LABELS, check_count, sides
from data_util.formats.options import Options
from data_util.formats.reading import in_dicom, in_tiff, opening, read_whole, with_stated_size
from data_util.formats.table import DICOM, HEADERS, split_name
from data_util.geometry.fitting import fitted, widened
from data_util.labels.canvas import Canvas
from data_util.labels.colours import read_colours
from data_util.labels.faults import check_interpolation, whole_ids
from data_util.labels.names import read_label_names
from data_util.volume import Segment, Volume, joined, nifti_header


def image_files(folder: Path) -> list[Path]:
    """The volumes directly in `folder` in every format but DICOM. The slices of a TIFF stack are left out."""
    slices = set(tiff.slices_in(folder))
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return [
        file
        for file in files
        if split_name(file)[1] not in ("", *DICOM)
        and not companion(file, *HEADERS.get(split_name(file)[1], ()))
        and file not in slices
    ]


def _dicom_drawing(path: Path) -> Instance | None:
    """The segmentation or structure set that `path` is or holds."""
    if not path.exists() or not in_dicom(path):
        return None
    if path.is_file():
        instance = read_instance(path)
        return instance if instance.kind in (SEG, RTSTRUCT) else None
    folder = read_folder(path)
    if len(folder.drawings) > 1:
        names = some([drawing.path.name for drawing in folder.drawings])
        raise InputError(f"{path} contains several sets of labels: {names}. Give the path of one of these files.")
    return folder.drawings[0] if folder.drawings else None


def _is_nrrd(path: Path) -> bool:
    return path.is_file() and split_name(path)[1].endswith(("nrrd", "nhdr"))


def _is_slicers(path: Path) -> bool:
    return _is_nrrd(path) and slicer.has_segments(path)


def _read_drawing(drawing: Instance, on: Volume | None) -> Volume:
    thickness = None
    if on is not None and Path(on.source).exists() and in_dicom(Path(on.source)) and not on.segments:
        series = series_at(Path(on.source))
        ours, theirs = series.first.world, drawing.world if drawing.kind == SEG else rtstruct.world_of(drawing)
        thickness = series.stacks[0][0].step
        if ours and theirs and ours != theirs:
            if not refers_to(drawing, series):
                raise InputError(
                    f"{drawing.path} does not fit {on.source}: the labels were drawn in a different DICOM frame of "
                    "reference. Give the series that the labels were drawn on. If you are sure that this scan is the "
                    "right one, convert it to NIfTI."
                )
            warn(
                f"{drawing.path} has a different DICOM frame of reference from {on.source}. The labels were used "
                "anyway, because they refer to that series."
            )
    return seg.read(drawing, on, thickness) if drawing.kind == SEG else rtstruct.read(drawing, on)


def _read_masks(folder: Path, orientation: str | None, on: Volume | None) -> Volume:
    """One file a structure, numbered in the order of their names. An empty mask keeps its number."""
    if lost := [link for link in broken_links(folder) if split_name(link)[1]]:  # The later masks would take their ids.
        raise InputError(*map(link_problem, lost))
    files, segments = image_files(folder), []
    check_count(len(files), MAX_LABELS, "masks", str(folder))
    grid = on or _ids(files[0], orientation, None, False)
    canvas = Canvas(grid.data.shape)
    for id_, file in enumerate(files, start=1):
        mask = read_labels(file, orientation, grid)
        voxels = np.flatnonzero(mask.data)
        if voxels.size and np.ptp(mask.data.take(voxels)):
            if len(files) == 1:
                return mask
            raise InputError(
                f"{file} contains several ids, but each file in a folder of masks must contain only one structure. "
                "Give that file alone as the label map, or move it out of the folder."
            )
        canvas.paint(id_, voxels)
        segments.append(Segment(id_, split_name(file)[0]))
    return replace(grid, data=canvas.ids(str(folder)), source=str(folder), segments=tuple(segments))


def _as_saved(path: Path, orientation: str | None, on: Volume | None) -> Volume | None:
    """Read a segmentation, contours or a folder of masks. None for a plain volume."""
    with opening(path):
        if drawing := _dicom_drawing(path):
            return _read_drawing(drawing, on)
        for tool in (slicer, mitk) if _is_nrrd(path) else ():
            if tool.has_segments(path):
                return with_stated_size(tool.read(path, Options.of(orientation).axes), Options.of(orientation))
        if path.is_dir() and in_tiff(path):
            return None
        if path.is_dir() and image_files(path):
            return _read_masks(path, orientation, on)
        if path.is_dir() and (path / "segmentations").is_dir():  # as in TotalSegmentator's dataset
            return _as_saved(path / "segmentations", orientation, on)
    return None


def _plain(source: Any, orientation: str | None, on: Volume | None) -> Volume:
    """A TIFF has no position. If it has as many voxels as its scan, it lies on that scan's grid."""
    if on is not None and isinstance(source, str | Path) and Path(source).exists() and in_tiff(Path(source)):
        with opening(source):
            stored, fourth = tiff.stored_voxels(Path(source))
        if stored.shape[:3] != (shape := on.stored(on.data).shape):
            raise InputError(
                f"{source} has {sides(stored.shape)} voxels, but {on.source} has {sides(shape)}. Give this scan's own "
                "labels, saved on its voxel grid."
            )
        return replace(
            on,
            data=on.in_ras(stored),
            source=str(source),
            header=nifti_header(shape, on.affine),
            segments=(),
            further=(),
            fourth_axis=fourth,
        )
    return read_whole(source, orientation)


def _ids(source: Any, orientation: str | None, on: Volume | None, of_a_series: bool | None) -> Volume:
    """`on` is one volume, and `of_a_series` is as for `labels_in_time`."""
    labels = _as_saved(Path(source), orientation, on) if isinstance(source, str | Path) else None
    if labels is None:
        labels = _plain(source, orientation, on)
        labels = replace(labels, data=joined([whole_ids(one, MAX_LABELS).data for one in labels.frames], labels))
        return labels_in_time(labels, Options.of(orientation), of_a_series)
    return labels


def _segments(labels: Volume) -> tuple[Segment, ...]:
    """A NIfTI file may list every structure that its program knows, so only those with voxels are taken."""
    with opening(labels.source):
        listed = [] if labels.segments else nifti.segments_in(labels.header)
    present = set(np.unique(labels.data).tolist()) if listed else set()
    return labels.segments or tuple(one for one in listed if one.id in present)


def _frames(volume: Volume) -> str:
    return f"{len(volume.frames)} frames" if volume.is_series else "one volume"


def _fitted(labels: Volume, on: Volume) -> Volume:
    if len(labels.frames) != len(on.frames):
        raise InputError(
            f"{labels.source} has {_frames(labels)}, but {on.source} has {_frames(on)}. Give a label map with one "
            "volume for each frame of the scan. Leave the unlabelled frames blank."
        )
    ids = joined([fitted(*pair).data for pair in zip(labels.frames, on.frames, strict=True)], on)
    return replace(on, data=ids, source=labels.source, segments=_segments(labels), further=(), lead=0)


def read_labels(source: Any, orientation: str | None = None, on: Volume | None = None) -> Volume:
    """Int32 ids from a path or a nibabel image: on the grid and in the frames of `on`, or else on their own."""
    labels = _ids(source, orientation, on and on.frame(0), on.is_series if on else None)
    return replace(labels, segments=_segments(labels)) if on is None else _fitted(labels, on)


def drawn_on(scan: Volume, path: Path, orientation: str | None, frame: int | None = None) -> Volume:
    """The labels that a person gave a scan. For one `frame` of a series, the file may label the whole series."""
    labels = _ids(path, orientation, scan, frame is not None)
    if frame is not None and labels.is_series and frame < len(labels.frames):
        labels = labels.frame(frame)
    labels = _fitted(labels, scan)
    if not labels.data.any():
        where = "" if frame is None else f" in frame {frame + 1}"
        raise InputError(f"{path} is empty{where}: every voxel is 0. Give the finished label map.")
    check_interpolation(labels)
    return labels


def labelled_frames(path: Path, series: Volume, orientation: str | None) -> list[int]:
    labels = _ids(path, orientation, series.frame(0), True)
    if not labels.is_series:
        raise InputError(
            f"{series.source} is a time series of {_frames(series)}, but {path} has only one volume. Give a 4D label "
            "map in which the unlabelled frames are blank. Or say which frame is labelled, counting from 1, as in "
            "--atlas-frame 1."
        )
    if not labels.data.any():
        raise InputError(f"{path} is empty: every voxel is 0. Give the finished label map.")
    return [index for index, one in enumerate(_fitted(labels, series).frames) if one.data.any()]


def read_both(predicted: Path, true: Path, orientation: str | None) -> tuple[Volume, Volume]:
    """Two sets of labels on one grid. The prediction's grid is used, unless its format may be cropped."""
    with opening(predicted):
        drawings = [_dicom_drawing(path) for path in (predicted, true)]
        cropped = [drawing or _is_slicers(path) for drawing, path in zip(drawings, (predicted, true), strict=True)]
    if (cropped[0] and not cropped[1]) or (in_tiff(predicted) and not in_tiff(true) and not cropped[1]):
        theirs = read_labels(true, orientation)
        return read_labels(predicted, orientation, theirs), theirs
    ours = read_labels(predicted, orientation)
    if cropped[0] and not (drawings[1] and drawings[1].kind == RTSTRUCT):
        ours = widened(ours, read_labels(true, orientation))
    return ours, read_labels(true, orientation, ours)


def read_names(path: Path) -> dict[int, str]:
    """The names in a table, or in a segmentation."""
    if not (path.exists() and (split_name(path)[1] or in_dicom(path))):
        return read_label_names(path)
    if names := {segment.id: segment.name for segment in read_labels(path).segments}:
        return names
    raise InputError(f"{path} contains no structure names. Give a table of ids and names, as in: 17,Left hippocampus")


def read_segments(path: Path) -> list[Segment]:
    """As `read_names`, with any colours."""
    names = read_names(path)
    if split_name(path)[1] or in_dicom(path):
        return list(read_labels(path).segments)
    colours = read_colours(path, names)
    return [Segment(id_, name, colours.get(id_)) for id_, name in names.items()]
