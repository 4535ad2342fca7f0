"""Read a DICOM segmentation. Its frames may come in any order, and the empty ones are left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom

from data_util.errors import InputError
from data_util.formats.dicom.instance import Frame, Instance, load, parsing, stored_pixels
from data_util.formats.dicom.scan import EVEN, frame_affine
from data_util.formats.dicom.timing import same_place
from data_util.formats.header import LPS, MAX_LABELS, check_count, check_size, usable
from data_util.geometry.resample import translation
from data_util.labels.canvas import Canvas
from data_util.volume import Colour, Segment, Volume

ID_NOTE = "Label id {}"  # DICOM numbers segments from 1, so we store the label id in the description.
WHOLE = 0.05  # pixels, by which a frame may miss the grid


def _colour(item: pydicom.Dataset) -> Colour | None:
    if len(item.get("RecommendedDisplayCIELabValue") or ()) != 3:
        return None
    from highdicom.color import CIELabColor  # It is slow to load.

    return tuple(CIELabColor.from_dicom_value(list(item.RecommendedDisplayCIELabValue)).to_rgb(clip=True))


def _segments(dataset: pydicom.Dataset) -> dict[int, Segment]:
    """By their numbers. In a label map, number 0 is the background."""
    segments = {}
    for item in dataset.SegmentSequence:
        noted = re.fullmatch(ID_NOTE.format(r"(\d{1,9})"), str(item.get("SegmentDescription", "")))
        if number := int(item.SegmentNumber):
            segments[number] = Segment(int(noted[1]) if noted else number, str(item.SegmentLabel), _colour(item))
    return segments


def _gap(heights: np.ndarray, stated: float | None, of_scan: float | None, frames: Sequence[Frame]) -> float:
    """The step from slice to slice. With slices left out, the gaps alone cannot give it."""
    gaps, source = np.diff(np.sort(heights)), frames[0].path
    gaps = gaps[gaps > same_place(frames[0])]
    for gap in filter(None, [of_scan, stated, gaps.min() if gaps.size else 1.0]):
        slices = (heights - heights.min()) / gap
        # Frames that are thicker than this step either overlap, or lie on a coarser grid and have no neighbours.
        is_coarser = stated and stated > 1.5 * gap and gaps.min(initial=np.inf) > 1.5 * gap
        if np.abs(slices - np.round(slices)).max() < 2 * EVEN and not is_coarser:
            return float(gap)
    raise InputError(f"{source} has unevenly spaced frames. Export the segmentation again, or save it as .seg.nrrd.")


def _corners(frames: Sequence[Frame], scan: Volume | None, stated: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The voxel at which each frame starts, (frames, 3), and the affine of the grid that holds them all."""
    first, source = frames[0], str(frames[0].path)
    if any(frame.position is None or frame.axes is None for frame in frames):
        raise InputError(f"{source} gives no positions for its frames. Export it again, or save it as .seg.nrrd.")
    assert first.axes is not None
    normal, positions = np.cross(*first.axes), np.array([frame.position for frame in frames])
    if np.ptp([frame_affine(frame, normal)[:3, :2] for frame in frames], axis=0).max() * max(first.size) > 1:
        raise InputError(f"{source} has frames of several orientations or pixel sizes. Export it as .seg.nrrd.")
    heights = positions @ normal
    steps = [normal, positions[heights.argmax()] - positions[heights.argmin()]]
    if scan is not None:
        steps.insert(0, max((LPS @ scan.affine)[:3, :3].T, key=lambda step: abs(step @ normal)))
    gap = _gap(heights, stated, None if scan is None else float(abs(steps[0] @ normal)), frames)
    gap = np.ptp(heights) / count if (count := round(np.ptp(heights) / gap)) else gap
    # Under a tilted gantry, the slices do not follow their normal.
    affines = [frame_affine(first, step * gap / (step @ normal)) for step in steps if abs(step @ normal) > 1e-6]
    layouts = [(nib.affines.apply_affine(np.linalg.inv(one) @ LPS, positions), one) for one in filter(usable, affines)]
    corners, affine = min(layouts, key=lambda one: max(np.abs(one[0] - np.round(one[0]))[:, :2].max(), WHOLE))
    corners = np.round(corners).astype(int)
    return corners - corners.min(axis=0), affine @ translation(corners.min(axis=0))


def _planes(dataset: pydicom.Dataset) -> Callable[[int], np.ndarray]:
    """From a frame's index to its pixels, (columns, rows). Single bits stay packed until they are needed."""
    if dataset.BitsAllocated > 1 or dataset.file_meta.TransferSyntaxUID.is_compressed:
        check_size([dataset.Columns, dataset.Rows, dataset.get("NumberOfFrames") or 1], str(dataset.filename))
        return stored_pixels(dataset).__getitem__
    packed, size = np.frombuffer(dataset.PixelData, np.uint8), dataset.Rows * dataset.Columns

    def plane(index: int) -> np.ndarray:
        byte, bit = divmod(index * size, 8)
        bits = np.unpackbits(packed[byte : byte + size // 8 + 2], bitorder="little")
        return bits[bit : bit + size].reshape(dataset.Rows, dataset.Columns).T

    return plane


def read(instance: Instance, scan: Volume | None, thickness: float | None = None) -> Volume:
    """On a grid of its own, which is a part of the `scan`'s if it was drawn there.

    `thickness` is what the scan states for its own slices. Frames that state the same lie on them.
    """
    source, frames = str(instance.path), instance.frames
    with parsing(instance.path):
        dataset = load(instance.path, pixels=True)
        check_count(len(dataset.SegmentSequence), MAX_LABELS, "segments", source)
        stated = None if frames[0].step == thickness else frames[0].step
        segments, (corners, affine) = _segments(dataset), _corners(frames, scan, stated)
        shape = tuple((corners.max(axis=0) + [*frames[0].size, 1]).tolist())
        check_size(shape, source)
        plane, canvas = _planes(dataset), Canvas(shape)
        is_map = dataset.get("SegmentationType") == "LABELMAP"
        half = (dataset.get("MaximumFractionalValue") or 1) / 2
        for number, segment in segments.items():
            voxels = [np.zeros(0, int)]
            for frame, (x, y, z) in zip(frames, corners, strict=True):
                if is_map or (frame.segment or min(segments)) == number:
                    inside = plane(frame.index) == number if is_map else plane(frame.index) > half
                    columns, rows = np.nonzero(inside)
                    voxels.append(((columns + x) * shape[1] + rows + y) * shape[2] + z)
            canvas.paint(segment.id, np.unique(np.concatenate(voxels)))
    return replace(Volume.from_stored(canvas.ids(source), affine, source), segments=tuple(segments.values()))
