"""Read a radiotherapy structure set: fill its contours on the slices of a scan."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
import pydicom

from data_util.errors import InputError, warn
from data_util.formats.dicom.instance import Instance, load, parsing
from data_util.formats.header import LPS, MAX_LABELS, check_count
from data_util.geometry.polygons import filled
from data_util.geometry.slabs import NEXT, bridged, filled_slices
from data_util.labels.canvas import Canvas
from data_util.volume import Segment, Volume

MAX_POINTS = 20_000_000
IN_PLANE = 0.5  # slices, by which a contour's points may differ
SAME_PLANE = 0.02  # slices


def _points(contour: pydicom.Dataset, source: str) -> np.ndarray:
    """(n, 3), in LPS millimetres. Parsed from the raw text, as pydicom would make an object of each number."""
    claimed = int(contour.get("NumberOfContourPoints") or 0)
    check_count(claimed, MAX_POINTS, "contour points", source)
    text = contour.get_item("ContourData").value
    points = np.array(text.strip(b" \0").split(b"\\") if isinstance(text, bytes) else text, float).reshape(-1, 3)
    if not np.isfinite(points).all() or claimed > len(points):
        raise ValueError("a contour lacks some of its points")
    return points


@dataclass(frozen=True)
class _Drawn:
    """One structure's `polygons`, in a scan's voxels, by the height of their plane along `axis`, from the lowest."""

    axis: int
    polygons: dict[float, list[np.ndarray]]

    @classmethod
    def of(cls, contours: list[np.ndarray], scan: Volume, source: str) -> "_Drawn":
        contours = [nib.affines.apply_affine(np.linalg.inv(scan.affine) @ LPS, points) for points in contours]
        spreads = np.max([np.ptp(points, axis=0) for points in contours], axis=0)
        axis = int(spreads.argmin())
        if spreads[axis] > IN_PLANE:
            raise InputError(
                f"{source} does not fit {scan.source}: the contours are not parallel to the scan's slices. Give the "
                "scan that the contours were drawn on."
            )
        polygons: dict[float, list[np.ndarray]] = {}
        plane = -np.inf
        for points in sorted(contours, key=lambda points: points[:, axis].mean()):
            height = float(points[:, axis].mean())
            if height - plane > max(SAME_PLANE, spreads[axis]):
                plane = round(height) if abs(height - round(height)) < SAME_PLANE else height
            polygons.setdefault(plane, []).append(np.delete(points, axis, axis=1))
        return cls(axis, polygons)

    @property
    def heights(self) -> np.ndarray:
        return np.array(list(self.polygons), float)

    def outside(self, shape: tuple[int, ...]) -> int:
        """How many of the contours lie beyond the scan."""
        sides = np.delete(shape, self.axis)
        return sum(
            not (-0.5 <= height <= shape[self.axis] - 0.5 and (one.max(0) > -1).all() and (one.min(0) < sides).all())
            for height, polygons in self.polygons.items()
            for one in polygons
        )

    def voxels(self, shape: tuple[int, ...], finest: float) -> tuple[np.ndarray, bool]:
        """The flat indices inside, and whether slices between contours were filled. `finest` is as for `bridged`."""
        corners, sides = np.vstack([one for own in self.polygons.values() for one in own]), np.delete(shape, self.axis)
        low, high = (np.clip(end, 0, sides).astype(int) for end in (corners.min(axis=0), corners.max(axis=0) + 1))
        masks = np.zeros((len(self.polygons), *(high - low)), bool)
        for mask, polygons in zip(masks, self.polygons.values(), strict=True):
            for polygon in polygons:
                mask ^= filled(polygon - low, mask.shape)  # A contour within another is a hole.
        bridges = bridged(self.heights, masks, finest)
        gaps = np.diff(self.heights)[bridges]
        pitch = gaps.min() if gaps.size else 1.0
        slices, *in_plane = np.nonzero(filled_slices(self.heights, masks, bridges, pitch, shape[self.axis]))
        inside = [along + start for along, start in zip(in_plane, low, strict=True)]
        inside.insert(self.axis, slices)
        return np.ravel_multi_index(inside, shape), bool((gaps > NEXT).any())


def world_of(instance: Instance) -> str:
    """The frame of reference in which the structures were drawn."""
    with parsing(instance.path):
        regions = load(instance.path).get("StructureSetROISequence") or []
        return next((str(region.get("ReferencedFrameOfReferenceUID") or "") for region in regions), "")


def read(instance: Instance, scan: Volume | None) -> Volume:
    """On the grid of `scan`. Points and open lines enclose nothing, and are skipped."""
    source = str(instance.path)
    if scan is None:
        raise InputError(
            f"{source} contains contours, which cannot be read without their scan. Give a label map instead."
        )
    shape, drawn = scan.data.shape, dict[Segment, _Drawn]()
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
            drawn[Segment(id_, names[number], colour if len(colour) == 3 else None)] = _Drawn.of(contours, scan, source)
    total = sum(len(polygons) for one in drawn.values() for polygons in one.polygons.values())
    lost = sum(one.outside(shape) for one in drawn.values())
    if lost > total / 2:
        raise InputError(
            f"{source} does not fit {scan.source}: most of the contours lie outside the scan. Give the scan that the "
            "contours were drawn on."
        )
    if lost:
        warn(f"{source}: {lost} of its {total} contours lie outside {scan.source}, and were left out.")
    canvas, finest = Canvas(shape), min((gap for one in drawn.values() for gap in np.diff(one.heights)), default=1.0)
    for segment, one in drawn.items():
        voxels, was_filled = one.voxels(shape, finest)
        canvas.paint(segment.id, voxels)
        if was_filled:
            warn(
                f"{source}: the contours are farther apart than the slices of {scan.source}, so the slices between the "
                "contours were filled in."
            )
    return replace(scan, data=canvas.ids(source), source=source, segments=tuple(drawn))
