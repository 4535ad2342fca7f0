"""What the step Results shows of the participants and their groups, and the figures that it offers."""

import contextlib
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import flask
import msgspec

from data_util.datasets.participants import Participants
from data_util.errors import InputError, noted
from data_util.labels.regions import TOTALS
from styleseg.analysis import wording
from styleseg.analysis.design import Question, groups_of
from styleseg.analysis.groups import answered
from styleseg.figures import KINDS
from styleseg.results.comparison import answer_of, members_of
from styleseg.results.tables import volumes_of
from styleseg.study import asking
from styleseg.study.snapshot import Snapshot
from styleseg.workbench.upload import Received
from styleseg.workbench.words import for_the_page, shown
from styleseg.workbench.workspace import Workspace

Json = dict[str, Any]


def of_groups(now: Snapshot) -> Json:
    """`groups` and `rows` are lists, as JSON keeps no order of keys. The first row has the titles."""
    joined, asked, (answer, problems) = now.joined, now.requests, answer_of(now)
    groups = {}
    for column in joined.table.columns if joined else ():
        with contextlib.suppress(InputError), noted(quiet=True):
            groups[column] = groups_of(joined, Question(column))[0] if joined and column != joined.key else []
    notes = [*problems, *(joined.warnings if joined else ()), *(answer.notes if answer else ())]
    rows = wording.readable(answer) if answer else []
    return {
        "source": shown(Path(joined.table.source).name) if joined else "",
        "columns": [one for one in joined.table.columns if one != joined.key] if joined else [],
        "groups": sorted(((column, found) for column, found in groups.items() if found), key=lambda one: len(one[1])),
        "structures": list(dict.fromkeys(name for scan in now.counted for name in volumes_of(scan, regions_too=True))),
        "totals": bool(asked.totals),
        "question": msgspec.to_builtins(answer.question if answer else asked.question),
        "rows": [list(rows[0]), *(list(row.values()) for row in rows)] if rows else [],
        "paragraph": wording.paragraph(answer) if answer else "",
        "notes": [*map(for_the_page, notes)],
    }


class Groups:
    """Each of the `routes` that changes something answers with the new state."""

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self.routes: dict[tuple[str, str], Any] = {
            ("GET", "/api/groups"): self._state,
            ("PUT", "/api/groups"): self._compare,
            ("POST", "/api/participants"): self._take_participants,
            ("PUT", "/api/totals"): self._set_totals,
            ("PUT", "/api/names"): self._take_names,
            ("GET", f"/api/figures/<any{KINDS}:kind>.<any(png, svg, pdf):ending>"): self._figure,
        }

    def _state(self) -> Json:
        return of_groups(Snapshot.of(self._space.up_to_date()))

    def _take_participants(self) -> Json:
        name = flask.request.args.get("file", "")
        with Received() as received:
            table = Participants.read(received.table(flask.request.stream, name))
        asking.set_participants(self._space.study, replace(table, source=name), None)
        if answer_of(Snapshot.of(self._space.study))[0] is None:  # The earlier question may not suit this table.
            self._space.study.change_requests(question=None)
        return self._state()

    def _compare(self) -> Json:
        """The study remembers the question only if it has an answer."""
        try:
            question = msgspec.convert(flask.request.get_json(), Question)
        except msgspec.ValidationError:
            flask.abort(400, "Reload the page.")
        if (joined := (now := Snapshot.of(self._space.up_to_date())).join()) is None:
            raise InputError("there is no table of participants yet. Choose one first.")
        answered(question, members_of(now), joined)
        now.study.change_requests(question=question)
        return self._state()

    def _set_totals(self) -> Json:
        self._space.study.change_requests(totals=list(TOTALS) if flask.request.get_json() == {"wanted": True} else [])
        return self._state()

    def _take_names(self) -> Json:
        """Those that the first atlas's file has now."""
        if (run := Snapshot.of(self._space.study).run) and run.atlases:
            asking.rename(self._space.study, Path(run.atlases[0].labels))
        return self._state()

    def _figure(self, kind: str, ending: str) -> flask.Response:
        from styleseg.figures.saving import rendered  # Matplotlib is slow to load.
        from styleseg.results.illustrations import of_a_study

        now, chosen = Snapshot.of(self._space.up_to_date()), flask.request.args
        scan = next(
            (one.name for one in now.counted if shown(one.name) == chosen.get("scan")), chosen.get("scan") or None
        )
        name, figure = of_a_study(now, kind, scan, [*filter(None, [chosen.get("structure")])])
        return flask.send_file(
            io.BytesIO(rendered(figure, ending)), as_attachment=True, download_name=shown(f"{name}.{ending}")
        )
