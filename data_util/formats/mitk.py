"""MITK's segmentations: NRRD with a layer for each group of labels, and the labels' names in the header."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from data_util.formats import itk
from data_util.formats.header import MAX_LABELS, check_count
from data_util.labels.canvas import Canvas
from data_util.volume import Colour, Segment, Volume

_GROUPS = re.compile(r"(?m)^org\.mitk\.multilabel\.segmentation\.labelgroups:=(.*?)\r?$")
_OLDER_LABEL = re.compile(r"(?m)^org\.mitk\.label_(\d+)_\d+:=(.*?)\r?$")  # before MITK 2023


def _unescaped(value: str) -> str:
    return re.sub(r"\\([n\\])", lambda match: "\n" if match[1] == "n" else "\\", value)


def _colour(shares: list[float] | None) -> Colour | None:
    return tuple(round(255 * min(max(float(share), 0), 1)) for share in shares) if shares else None


def _labels(path: Path) -> Iterator[tuple[int, Segment]]:
    """Each with its layer."""
    text = itk.header_text(path).decode(errors="replace")
    for listed in _GROUPS.findall(text):
        for layer, group in enumerate(json.loads(_unescaped(listed))):
            for label in group.get("labels") or ():
                colour = label.get("color")
                colour = _colour(colour.get("value") if isinstance(colour, dict) else colour)
                yield layer, Segment(int(label["value"]), str(label.get("name", "")).strip(), colour)
    for layer, described in _OLDER_LABEL.findall(text):
        properties = ElementTree.fromstring(_unescaped(described)).iter("property")
        fields = {one.get("key"): one[0].attrib for one in properties if len(one)}
        colour = _colour([float(fields["color"][part]) for part in "rgb"]) if "color" in fields else None
        yield int(layer), Segment(int(fields["value"]["value"]), fields["name"]["value"].strip(), colour)


def has_segments(path: Path) -> bool:
    return any(_labels(path))


def read(path: Path, orientation: str | None) -> Volume:
    """A label keeps its value as its id, unless an earlier layer has that value too."""
    labels = [(layer, segment) for layer, segment in _labels(path) if segment.id]
    check_count(len(labels), MAX_LABELS, "labels", str(path))
    layers, grid = itk.read_layers(path, orientation)
    canvas, segments = Canvas(layers.shape[1:]), list[Segment]()
    for layer, segment in labels:
        is_taken = any(one.id == segment.id for one in segments)
        id_ = max(one.id for one in [*segments, *(own for _, own in labels)]) + 1 if is_taken else segment.id
        canvas.paint(id_, np.flatnonzero(layers[layer] == segment.id))
        segments.append(replace(segment, id=id_))
    return replace(grid, data=grid.in_ras(canvas.ids(str(path))), segments=tuple(segments))
