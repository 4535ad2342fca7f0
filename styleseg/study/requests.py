"""Remember what was asked for, so that later commands keep it up to date, and take a request back."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.discover import EXTRAS
from data_util.errors import InputError, suggestion
from styleseg.study import outputs
from styleseg.study.open_scan import opened
from styleseg.study.store import Study

MAPS, COMPARISON, GROUPS = "maps", "comparison.csv", "groups.csv"
# What each further word of --forget resets.
_ASKED: dict[str, dict[str, object]] = {
    "participants": {"participants": None, "participants_file": "", "question": None},
    "comparison": {"question": None},
    "regions": {"regions": {}, "totals": []},
    "names": {"renamed": {}},
}


def absolute(paths: Sequence[Path]) -> list[Path]:
    return [Path(os.path.abspath(path)) for path in paths]


def remember(
    study: Study,
    cases: Sequence[Case],
    inputs: Sequence[Path] = (),
    save: Sequence[str] = (),
    maps: Sequence[Path] = (),
    bids: Sequence[Path] = (),
) -> None:
    """The paths are absolute."""
    with study.lock():
        before = study.requests()
        expected = {name: image for name, image in before.expected.items() if Path(image).exists()}
        names = {image: name for name, image in expected.items()} | {str(case.image): case.name for case in cases}
        asked = {"inputs": inputs, "save": save, MAPS: maps, "bids": bids}
        study.change_requests(
            expected={name: image for image, name in names.items()},
            **{part: list(dict.fromkeys([*getattr(before, part), *map(str, new)])) for part, new in asked.items()},
        )


def forget(study: Study, what: str) -> None:
    """`what` is a word of --save, or maps or bids. BIDS copies stay where they are, and the other files go."""
    if what not in (choices := [*_ASKED, MAPS, outputs.BIDS, *EXTRAS]):
        raise InputError(f"--forget {what} is not known. {suggestion(what, choices)}")
    if what in _ASKED:
        if "question" in _ASKED[what] and study.requests().question:
            for name in (COMPARISON, GROUPS):
                (study.folder / name).unlink(missing_ok=True)
        study.change_requests(**_ASKED[what])
        return
    with study.lock():
        if what in EXTRAS:
            study.change_requests(save=[kind for kind in study.requests().save if kind != what])
        else:
            study.change_requests(**{what: []})
        for record in study.scans():
            with opened(study, record.identity) as scan:
                if what == MAPS:
                    scan.change(maps=[])
                elif what == outputs.BIDS:
                    outputs.forget(scan, what)
                else:
                    outputs.put(scan, record.name, what, "", {}, by_force=True)
        if what == MAPS:
            (study.folder / "maps.csv").unlink(missing_ok=True)
        for folder, _, _ in os.walk(study.folder / what, topdown=False) if what in EXTRAS else ():
            with contextlib.suppress(OSError):  # It may hold the user's own files.
                os.rmdir(folder)
