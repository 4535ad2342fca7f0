"""Settle which structures a run learns: their ids, names and colours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_util.datasets.layouts import Dataset
from data_util.errors import InputError, some, warn
from data_util.labels.matching import matched
from data_util.labels.sparse import ignore_id
from data_util.labels.table import LabelTable
from data_util.volume import Colour, Volume


def label_table(dataset: Dataset, atlases: Sequence[Volume]) -> LabelTable:
    """From the atlases' labels. The user's own table of names comes first, and then each atlas's names in turn."""
    merge, present = dataset.merge, []
    shades: dict[int, Colour] = {}
    drawn = dict(dataset.drawn if merge.ids else dataset.names)
    for labels in atlases:
        ids, segments = matched(labels, drawn)
        drawn = {segment.id: segment.name for segment in segments if segment.name} | drawn
        shades = {segment.id: segment.colour for segment in segments if segment.colour} | shades
        ignore = ignore_id(drawn)
        found = np.unique(ids)
        present.append(set(merge(found[found != ignore]).tolist()) - {0})
        if ignore in found:
            warn(f"{labels.source} holds the ignore id, {ignore}. That id marks unlabelled voxels, not a structure.")
    everyone = set().union(*present)
    for labels, own in zip(atlases, present, strict=True):
        if not own or own.isdisjoint(present[0]):
            raise InputError(
                f"{labels.source} has none of the ids that are to be learned. Check its label ids. "
                "If you gave --merge, check that table too."
            )
        if missing := everyone - own:
            warn(f"{labels.source} lacks the ids {some(sorted(missing), 20)}, which another atlas has.")
    joined = {new for old, new in merge.ids.items() if old != new}
    names = {id_: name for id_, name in drawn.items() if id_ not in joined} | dataset.names
    if dataset.names and not merge.ids and (unnamed := sorted(everyone - set(names))):
        warn(
            f"the table of names lacks {'all of ' * (len(unnamed) == len(everyone))}the ids {some(unnamed, 20)} of "
            f'{atlases[0].source}. They are named as in "label {unnamed[0]}". Check that the table is theirs.'
        )
    table = LabelTable.of(everyone, names, merge)
    shades = {id_: colour for id_, colour in shades.items() if id_ in everyone - joined}
    return replace(table, drawn=drawn if merge.ids else {}, ignore=ignore, shades=shades)


def renamed(table: LabelTable, drawn: Volume) -> LabelTable:
    """The table with the names and colours that an atlas's file has now."""
    names = table.names_by_id | {one.id: one.name for one in drawn.segments if one.name}
    shades = {one.id: one.colour for one in drawn.segments if one.colour and one.id in table.ids}
    return replace(table, names=LabelTable.of(set(table.ids), names, table.merge).names, shades=shades)


def check_known(table: LabelTable, drawn: Volume) -> None:
    """A continued run keeps the earlier run's structures, and would learn any new structure as background."""
    ids = np.unique(matched(drawn, table.drawn or table.names_by_id)[0])
    if new := set(table.merge(ids[ids != table.ignore]).tolist()) - set(table.ids):
        raise InputError(
            f"{drawn.source} has the ids {some(sorted(new))}, which the earlier run does not know. "
            "To add a structure, train a new run from scratch."
        )
