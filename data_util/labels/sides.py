"""Which structures are each other's left and right, going by their names."""

import re
from collections.abc import Sequence

_SIDES = {"left": 0, "l": 0, "lh": 0, "lt": 0, "right": 1, "r": 1, "rh": 1, "rt": 1}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_A-Za-z]+")
# A heart's chambers are named for their sides, and are not each other's mirror images.
_CHAMBER = re.compile(r"atri|ventric(le|ular)")


def named_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The indices of the names that differ only in their side, as in Left-Putamen, Putamen_R or ctx-lh-cuneus."""
    sides: dict[str, dict[int, list[int]]] = {}
    for index, name in enumerate(names):
        words = [word.lower() for word in _WORD.findall(name)]
        marks = {_SIDES[word] for word in words if word in _SIDES}
        stem = " ".join(word for word in words if word not in _SIDES)
        if len(marks) == 1 and not (_CHAMBER.search(stem) and "lat" not in stem):
            sides.setdefault(stem, {0: [], 1: []})[marks.pop()].append(index)
    return [(both[0][0], both[1][0]) for both in sides.values() if len(both[0]) == len(both[1]) == 1]


def without_side(name: str) -> str:
    """Putamen, for Left-Putamen or Putamen_R."""
    stem = _WORD.sub(lambda word: "" if word[0].lower() in _SIDES else word[0], name)
    return re.sub(r"([-_. ])[-_. ]+|\(\)", r"\1", stem).strip("-_., ") or name
