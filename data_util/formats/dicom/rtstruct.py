"""Read a radiotherapy structure set: fill its contours on the slices of a scan."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom

from data_util.errors import InputError, warn
from data_util.formats.dicom.instance import Instance, load, parsing
from data_util.formats.header import LPS, MAX_LABELS, check_count
from data_util.geometry.polygons import filled
from data_util.labels.canvas import Canvas
from data_util.volume import Segment, Volume

MAX_POINTS = 20_000_000
IN_PLANE = 0.5  # slices, by which a contour's points may differ


def _points(contour: pydicom.Dataset, source: str) -> np.ndarray:
    """(n, 3), in LPS millimetres. Parsed from the raw text, as pydicom would make an object of each number."""
    claimed = int(contour.get("NumberOfContourPoints") or 0)
    check_count(claimed, MAX_POINTS, "contour points", source)
    text = contour.get_item("ContourData").value
    points = np.array(text.strip(b" \0").split(b"\\") if isinstance(text, bytes) else text, float).reshape(-1, 3)
    if not np.isfinite(points).all() or claimed > len(points):
        raise ValueError("a contour lacks some of its points")
    return points


def _voxels(contours: list[np.ndarray], scan: Volume, source: str) -> tuple[np.ndarray, int]:
    """The flat indices inside one structure's contours, and how many of those lie beyond the scan."""
    shape, to_voxels = scan.data.shape, np.linalg.inv(scan.affine) @ LPS
    contours = [nib.affines.apply_affine(to_voxels, points) for points in contours]
    spreads = np.max([np.ptp(points, axis=0) for points in contours], axis=0)
    axis = int(spreads.argmin())
    if spreads[axis] > IN_PLANE:
        raise InputError(
            f"{source} does not fit {scan.source}: its contours do not lie in that scan's slices. "
            "Give the scan that they were drawn on."
        )
    heights = np.array([points[:, axis].mean() for points in contours])
    slices, in_plane = np.round(heights).astype(int), tuple(np.delete(shape, axis))
    voxels, beyond = [np.zeros(0, int)], 0
    for at in np.unique(slices):
        mask, offsets = np.zeros(in_plane, bool), heights - at
        nearest = offsets[np.abs(offsets).argmin()]  # Contours from thinner slices may share one of this scan's.
        for index in np.flatnonzero(np.abs(offsets - nearest) < 0.05):
            polygon = np.delete(contours[index], axis, axis=1)
            if 0 <= at < shape[axis] and (polygon.max(axis=0) > -1).all() and (polygon.min(axis=0) < in_plane).all():
                mask ^= filled(polygon, in_plane)  # A contour within another is a hole.
            else:
                beyond += 1
        inside = list(np.nonzero(mask))
        inside.insert(axis, np.full_like(inside[0], at))
        voxels.append(np.ravel_multi_index(inside, shape))
    return np.concatenate(voxels), beyond


def world_of(instance: Instance) -> str:
    """The frame of reference in which the structures were drawn."""
    with parsing(instance.path):
        regions = load(instance.path).get("StructureSetROISequence") or []
        return next((str(region.get("ReferencedFrameOfReferenceUID") or "") for region in regions), "")


def read(instance: Instance, scan: Volume | None) -> Volume:
    """On the grid of `scan`. Points and open lines enclose nothing, and are passed over."""
    source = str(instance.path)
    if scan is None:
        raise InputError(f"{source} holds contours, which have no grid of their own. Give a label map in its place.")
    canvas, segments, total, lost = Canvas(scan.data.shape), [], 0, 0
    with parsing(instance.path):
        dataset = load(instance.path)
        check_count(len(dataset.StructureSetROISequence), MAX_LABELS, "structures", source)
        names = {int(one.ROINumber): str(one.get("ROIName") or "") for one in dataset.StructureSetROISequence}
        for region in dataset.get("ROIContourSequence") or []:
            closed = [one for one in region.get("ContourSequence") or [] if "CLOSED" in one.ContourGeometricType]
            contours = [_points(one, source) for one in closed]
            if not contours:
                continue
            number = int(region.ReferencedROINumber)
            id_ = number if number > 0 else max(names) + 1  # 0 is our background.
            colour = tuple(int(np.clip(part, 0, 255)) for part in region.get("ROIDisplayColor") or ())
            segments.append(Segment(id_, names[number], colour if len(colour) == 3 else None))
            voxels, beyond = _voxels(contours, scan, source)
            canvas.paint(id_, voxels)
            total, lost = total + len(contours), lost + beyond
    if lost > total / 2:
        raise InputError(
            f"{source} does not fit {scan.source}: most of its contours lie outside it. Give its own scan."
        )
    if lost:
        warn(f"{source}: {lost} of its {total} contours lie outside {scan.source}, and were left out.")
    return replace(scan, data=canvas.ids(source), source=source, segments=tuple(segments))
