"""A region is a named set of structures, such as both hippocampi. It is measured and scored as one."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from data_util.errors import InputError, some, suggestion, warn
from data_util.files.rows import read_rows
from data_util.files.text import read_text
from data_util.labels.matching import name_key
from data_util.labels.sheet import integer
from data_util.labels.sides import named_pairs, without_side

Regions = dict[str, list[int]]  # the ids in each
SIDES, ALL = TOTALS = "sides", "all"  # words for --regions
_REGION = re.compile(r"region|group|parent|lobe")
_MEMBERS = re.compile(r"(label_?)?ids?|labels?|structures?|members?|name")


def region_id(ids: Sequence[int]) -> str:
    """What stands for a region in a table's column of ids."""
    return "+".join(map(str, ids))


def _tree(
    nodes: Sequence[Mapping[str, Any]], above: tuple[int, ...] = ()
) -> Iterator[tuple[int, str, tuple[int, ...]]]:
    """Each node's id, name and ancestors. The Allen Institute nests its nodes, and BrainGlobe lists their paths."""
    for node in nodes:
        path = tuple(map(int, re.findall(r"\d+", str(node.get("structure_id_path") or "")))) or above
        yield int(node["id"]), str(node["name"]), path
        yield from _tree(node.get("children") or (), (*path, int(node["id"])))


def _of_a_hierarchy(nodes: Sequence[Mapping[str, Any]], names: Mapping[int, str]) -> Regions:
    """Of the nodes with the same structures below them, the lowest names the region."""
    listed = list(_tree(nodes))
    parents = {int(one["id"]): integer(str(one.get("parent_structure_id"))) for one in nodes}
    below: dict[int, set[int]] = {}
    for id_, _, path in (one for one in listed if one[0] in names):
        ancestors, parent = {id_, *path}, parents.get(id_)
        while parent is not None and not path and parent not in ancestors:
            ancestors, parent = ancestors | {parent}, parents.get(parent)
        for ancestor in ancestors:
            below.setdefault(ancestor, set()).add(id_)
    by_depth = sorted(listed, key=lambda one: len(one[2]))
    named = {tuple(sorted(below[id_])): name for id_, name, _ in by_depth if len(below.get(id_, ())) > 1}
    return {name: list(ids) for ids, name in named.items()}


def _of_json(path: Path, names: Mapping[int, str]) -> Regions:
    content = json.loads(read_text(path))
    if isinstance(content, dict) and "labels" in content:
        listed = {name: ids for name, ids in content["labels"].items() if isinstance(ids, list) and len(ids) > 1}
        return _resolved({name: [*map(str, ids)] for name, ids in listed.items()}, names, path)
    return _of_a_hierarchy(content.get("msg", [content]) if isinstance(content, dict) else content, names)


def _resolved(listed: Mapping[str, Sequence[str]], names: Mapping[int, str], path: Path) -> Regions:
    """A member is an id, a structure's name or an earlier region's name. One cell may list several."""
    known, regions = {name_key(name) or name: [id_] for id_, name in names.items()}, dict[str, list[int]]()
    for region, cells in listed.items():
        ids: list[int] = []
        for cell in cells:
            separators = r"[\s,;+|]+" if re.fullmatch(r"[\d\s,;+|]+", cell) else r"\s*[,;+|]\s*"
            for member in [cell] if (name_key(cell) or cell) in known else filter(None, re.split(separators, cell)):
                if (id_ := integer(member)) is None and (name_key(member) or member) not in known:
                    raise InputError(
                        f"{path}: {member}, in {region}, is not a structure. {suggestion(member, names.values())}"
                    )
                ids += known[name_key(member) or member] if id_ is None else [id_]
        if absent := sorted(set(ids) - set(names)):
            warn(f"{path}: the region {region} has the ids {some(absent)}, which no structure has. They were left out.")
        if present := sorted(set(ids) & set(names)):
            regions[region] = present
            known.setdefault(name_key(region), present)
    return regions


def _of_a_table(path: Path, names: Mapping[int, str]) -> Regions:
    rows = [row for row in read_rows(path) if sum(map(bool, row)) > 1]
    titles = [[re.sub(r"\W+", "_", cell.casefold()) for cell in row] for row in rows[:3]]
    start = next((at for at, row in enumerate(titles) if any(map(_MEMBERS.fullmatch, row))), None)
    header, body = (
        ([], rows) if start is None else (titles[start], [row for row in rows[start + 1 :] if row != rows[start]])
    )
    if {"structure_id_path", "parent_structure_id"} & set(header):
        return _of_a_hierarchy([dict(zip(header, row, strict=False)) for row in body], names)
    titled = (at for kind in (_REGION, re.compile("name")) for at, title in enumerate(header) if kind.fullmatch(title))
    region = next(titled, 0)
    members = next((at for at, title in enumerate(header) if at != region and _MEMBERS.fullmatch(title)), 1)
    listed: dict[str, list[str]] = {}
    for row in (row for row in body if any(row[region:][:1])):  # Further cells without a title are members too.
        listed.setdefault(row[region], []).extend([*row[members:][:1], *row[max(len(header), 2) :]])
    return _resolved(listed, names, path)


def read_regions(path: Path, names: Mapping[int, str]) -> Regions:
    """From a table, an nnU-Net dataset.json or an atlas's hierarchy. `names` are those of the structures."""
    try:
        regions = (_of_json if path.suffix.lower() == ".json" else _of_a_table)(path, names)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a list of regions ({error}). Give a table of rows such as: Both,17,53"
        ) from error
    if not regions:
        raise InputError(f"{path} has no region of these structures. Give a table of rows such as: Both,17,53")
    return regions


def with_totals(
    regions: Regions, totals: Sequence[str], names: Mapping[int, str], pairs: Sequence[tuple[int, int]] = ()
) -> Regions:
    """With the `totals` that are asked for. `pairs` of ids add to those that the names show.

    Each region has structures, and members and a name of its own.
    """
    ids, found = list(names), {name: [id_ for id_ in own if id_ in names] for name, own in regions.items()}
    by_name = [(ids[left], ids[right]) for left, right in named_pairs(list(names.values()))]
    for pair in sorted({tuple(sorted(pair)) for pair in [*by_name, *pairs]}) if SIDES in totals else ():
        stems = dict.fromkeys(without_side(names[id_]) for id_ in pair)
        found[f"{' and '.join(stems)} (both sides)"] = list(pair)
    found |= {"All structures": ids} if ALL in totals else {}
    distinct = {region_id(own): name for name, own in reversed(found.items()) if own}
    return {
        f"{name} (region)" if name in names.values() else name: own
        for name, own in found.items()
        if name in distinct.values()
    }
