"""Read a DICOM segmentation. Its frames may come in any order, and the empty ones are left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pydicom

from data_util.errors import InputError
from data_util.formats.dicom.instance import Frame, Instance, load, parsing, stored_pixels
from data_util.formats.dicom.scan import EVEN, frame_affine
from data_util.formats.header import LPS, MAX_LABELS, check_count, check_size
from data_util.labels.canvas import Canvas
from data_util.volume import Colour, Segment, Volume

ID_NOTE = "Label id {}"  # A segment's number must count from 1, so ours describe themselves with their id.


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


def _slices(frames: Sequence[Frame], scan: Volume | None, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's slice, and the affine of the stack that holds them all."""
    first = frames[0]
    if first.axes is None or any(frame.position is None for frame in frames):
        raise InputError(f"{source} gives no positions for its frames. Export it again, or as .seg.nrrd.")
    normal, positions = np.cross(*first.axes), np.array([frame.position for frame in frames])
    heights = positions @ normal
    lowest, span = int(heights.argmin()), np.ptp(heights)
    gaps = np.diff(np.unique(np.round(heights, 2)))
    # With slices left out, the gaps alone cannot give the step. The scan's is right more often than the stated one.
    of_scan = [] if scan is None else [np.abs(normal @ (LPS @ scan.affine)[:3, :3]).max()]
    for gap in filter(None, [*of_scan, first.step, gaps.min() if gaps.size else 1.0]):
        slices = (heights - heights[lowest]) / gap
        if np.abs(slices - np.round(slices)).max() < 2 * EVEN and not (first.step and first.step > 1.5 * gap > 0):
            count = round(span / gap)
            step = (positions[heights.argmax()] - positions[lowest]) / count if count else gap * normal
            return np.round(slices).astype(int), frame_affine(frames[lowest], step)
    raise InputError(f"{source} has unevenly spaced frames. Export it again, or as .seg.nrrd.")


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


def read(instance: Instance, scan: Volume | None) -> Volume:
    """On a grid of its own, which is a part of the `scan`'s if it was drawn there."""
    source, frames = str(instance.path), instance.frames
    with parsing(instance.path):
        dataset = load(instance.path, pixels=True)
        check_count(len(dataset.SegmentSequence), MAX_LABELS, "segments", source)
        segments, (slices, affine) = _segments(dataset), _slices(frames, scan, source)
        shape = (*frames[0].size, int(slices.max()) + 1)
        check_size(shape, source)
        plane, canvas = _planes(dataset), Canvas(shape)
        is_map = dataset.get("SegmentationType") == "LABELMAP"
        half = (dataset.get("MaximumFractionalValue") or 1) / 2
        for number, segment in segments.items():
            voxels = [np.zeros(0, int)]
            for frame, at in zip(frames, slices, strict=True):
                if is_map or (frame.segment or min(segments)) == number:
                    inside = plane(frame.index) == number if is_map else plane(frame.index) > half
                    voxels.append(np.flatnonzero(inside) * shape[2] + at)
            canvas.paint(segment.id, np.concatenate(voxels))
    return replace(Volume.from_stored(canvas.ids(source), affine, source), segments=tuple(segments.values()))
