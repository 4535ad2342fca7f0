"""3D Slicer's segmentations: NRRD with a list of segments, cropped to them, and in layers if they overlap."""

import gzip
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from data_util.formats import itk
from data_util.formats.header import LPS, MAX_LABELS, check_count, check_size
from data_util.labels.canvas import Canvas
from data_util.volume import Colour, Segment, Volume, squared

_FIELD = re.compile(r"^Segment(\d+)_(\w+):=(.*?)\r?$", re.MULTILINE)
_OURS, _SLICERS = re.compile(r"label (\d{1,9})"), re.compile(r"Segment_(\d{1,9})")  # names made up from an id


def _fields(path: Path) -> list[dict[str, str]]:
    """Each segment's header fields, in Slicer's order."""
    segments: dict[int, dict[str, str]] = {}
    for index, key, value in _FIELD.findall(itk.header_text(path).decode(errors="replace")):
        segments.setdefault(int(index), {})[key] = value.replace("\\\\", "\\")
    return [segments[index] for index in sorted(segments)]


def further_fields(path: Path) -> dict[str, str]:
    """The header's custom fields that are not Slicer's own."""
    return dict(re.findall(r"(?m)^(?!Segment)(\w+):=(.*?)\r?$", itk.header_text(path).decode(errors="replace")))


def has_segments(path: Path) -> bool:
    return bool(_fields(path))


def _colour(fields: dict[str, str]) -> Colour | None:
    shares = np.array(fields.get("Color", "").split(), float)
    return tuple(np.rint(255 * np.clip(shares, 0, 1)).astype(int).tolist()) if len(shares) == 3 else None


def _ids(names: list[str], values: list[int], is_layered: bool) -> list[int]:
    """The label values or, if two layers use the same, 1, 2, ... An id in a generated name takes priority.

    Slicer gives a segment another value when an edit moves it to a new layer, but it keeps the name.
    """
    matches = [_OURS.fullmatch(name) or (_SLICERS.fullmatch(name) if is_layered else None) for name in names]
    named = [int(match[1]) if match else 0 for match in matches]
    usual = values if len(set(values)) == len(values) else list(range(1, len(values) + 1))
    ids: list[int] = []
    for own, other in zip(named, usual, strict=True):
        is_free = other not in named and other not in ids
        ids.append(own if own and own not in ids else other if is_free else max(*named, *usual, *ids) + 1)
    return ids


def read(path: Path, orientation: str | None) -> Volume:
    fields = _fields(path)
    check_count(len(fields), MAX_LABELS, "segments", str(path))
    reader = itk.describe(path, "NrrdImageIO")
    shape = (*reader.GetSize(), reader.GetNumberOfComponents())
    check_size(shape, str(path))
    layers = sitk.GetArrayFromImage(reader.Execute()).reshape(*shape[2::-1], -1).transpose(3, 2, 1, 0)
    values = [int(one.get("LabelValue", 1)) for one in fields]
    names = [one.get("Name", "").strip() for one in fields]
    ids = _ids(names, values, is_layered=len(layers) > 1)
    canvas, segments = Canvas(layers.shape[1:]), []
    for index, (id_, value, one) in enumerate(zip(ids, values, fields, strict=True)):
        # Before Slicer 4.11, each segment had a layer of its own and no value.
        layer = layers[int(one.get("Layer", index if len(layers) > 1 else 0))]
        canvas.paint(id_, np.flatnonzero(layer == value if "LabelValue" in one else layer))
        segments.append(Segment(id_, names[index], _colour(one)))
    return replace(itk.placed(canvas.ids(str(path)), reader, path, orientation), segments=tuple(segments))


def _vector(values: np.ndarray) -> str:
    return f"({','.join(f'{value:.12g}' for value in values)})"


def write(
    path: Path, scan: Volume, ids: np.ndarray, segments: Sequence[Segment], further: Mapping[str, str] | None = None
) -> None:
    """`ids` lies on the scan's grid, in RAS order. The file is placed where Slicer shows that scan.

    `further` are more fields for its header.
    """
    stored, from_stored = scan.stored(ids), np.linalg.inv(scan.to_stored)
    affine = scan.affine @ from_stored
    if np.allclose(affine, squared(affine), atol=1e-3):  # ITK loses a tilted gantry's shear, but Slicer does not.
        affine = scan.itk_affine @ from_stored
    affine = LPS @ affine
    lines = [
        "NRRD0004",
        f"type: {stored.dtype.name}",
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, stored.shape))}",
        f"space directions: {' '.join(map(_vector, affine[:3, :3].T))}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: {_vector(affine[:3, 3])}",
        "Segmentation_ContainedRepresentationNames:=Binary labelmap|",
        "Segmentation_MasterRepresentation:=Binary labelmap",
        "Segmentation_ReferenceImageExtentOffset:=0 0 0",
        *(f"{key}:={value}" for key, value in (further or {}).items()),
    ]
    for index, segment in enumerate(segments):
        fields = {
            "ID": f"Segment_{segment.id}",
            "Name": " ".join(segment.name.splitlines()).replace("\\", "\\\\"),
            "NameAutoGenerated": 0,
            "Color": " ".join(f"{part / 255:.6g}" for part in segment.colour or (128, 128, 128)),
            "ColorAutoGenerated": 0,
            "LabelValue": segment.id,
            "Layer": 0,
            "Extent": " ".join(f"0 {side - 1}" for side in stored.shape),
            "Tags": "|",
        }
        lines += [f"Segment{index}_{key}:={value}" for key, value in fields.items()]
    voxels = stored.astype(stored.dtype.newbyteorder("<")).tobytes(order="F")
    path.write_bytes("\n".join([*lines, "", ""]).encode(errors="replace") + gzip.compress(voxels, 3, mtime=0))
