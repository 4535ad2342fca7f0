"""Renumber a segmentation by its structures' names. Tools number them in the order in which they were drawn."""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from data_util.errors import some, warn
from data_util.labels.merge import Merge
from data_util.volume import Segment, Volume

SIGNIFICANT = 64  # bytes of a name, which is all that DICOM keeps
_UNNAMED = re.compile(r"((label|segment|roi)\d*)?")


def name_key(name: str) -> str:
    """The same for "Left kidney" and "left_kidney". Empty for a name that a tool made up."""
    truncated = unicodedata.normalize("NFC", name).encode(errors="replace")[:SIGNIFICANT].decode(errors="ignore")
    key = re.sub(r"[\W_]+", "", truncated.casefold())
    return "" if _UNNAMED.fullmatch(key) else key


def matched(labels: Volume, names: Mapping[int, str]) -> tuple[np.ndarray, list[Segment]]:
    """The voxels and the segments of `labels`, with the ids that `names` gives their structures.

    A structure that `names` lacks keeps its id, unless that id has another name there.
    """
    keys = {id_: name_key(name) for id_, name in names.items() if id_ and name_key(name)}
    new = {}
    for segment in labels.segments:
        candidates = [id_ for id_, key in keys.items() if key == name_key(segment.name)]
        if not candidates and segment.name.startswith("label "):  # We made that name up, and a viewer has kept it.
            candidates = [id_ for id_, name in names.items() if name == segment.name]
        if candidates:
            new[segment.id] = segment.id if segment.id in candidates else candidates[0]
    others = [segment for segment in labels.segments if segment.id not in new]
    named = [segment.name for segment in others if name_key(segment.name) and (labels.data == segment.id).any()]
    if keys and named and not new:
        warn(
            f"{labels.source} names its structures {some(named)}, but the expected names are "
            f"{some([names[id_] for id_ in keys])}. The structures were matched by their ids instead. To be sure that "
            "they match correctly, give them the expected names."
        )
    elif keys and named:
        warn(
            f"{labels.source} has structures with unknown names: {some(named)}. If any of these is one of the expected "
            "structures, give it the expected name."
        )
    free = max([0, *names, *(segment.id for segment in labels.segments)]) + 1
    for segment in others if new else []:
        if segment.id in new.values() or (segment.id in keys and name_key(segment.name)):
            new[segment.id], free = free, free + 1
    segments = [Segment(new.get(one.id, one.id), one.name, one.colour) for one in labels.segments]
    return Merge({old: id_ for old, id_ in new.items() if old != id_})(labels.data), segments
