"""report.html: one offline page for reviewing a study. It may be given away, so it shows only the counted scans."""

import base64
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import jinja2

from data_util.console import typed
from data_util.quantities import rounded, volume_unit
from styleseg.analysis import wording
from styleseg.analysis.groups import Answer
from styleseg.results.plots import bland_altman_plots, loss_curves, time_curves, volume_plots
from styleseg.results.tables import extent_of, mean_estimate, scores_of, to_correct, volumes_of
from styleseg.run.estimated import SCAN_KEY, about_scans, structure_key
from styleseg.run.folder import successor
from styleseg.scoring.bootstrap import FEWEST_SUBJECTS
from styleseg.scoring.summary import by_structure, mean, overall, without_regions
from styleseg.study.model import RunSummary
from styleseg.study.snapshot import Snapshot, State

PICTURES = 500  # The other scans get a row without one, which bounds the page's size.
STACKS = 12  # of the worst scans, whose slices can be stepped through


def _embedded(path: Path) -> str | None:
    kind = "png" if path.suffix == ".png" else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(path.read_bytes()).decode()}" if path.is_file() else None


def _commands(now: Snapshot, run: RunSummary) -> str:
    """To learn from the corrections in this folder, and predict it again."""
    folder, following = now.study.folder.absolute(), successor(Path(run.folder))
    wanted = [Path(scan.sources[0].image) for scan in now.counted]
    places = {str(place) for image in wanted for place in (image, *image.parents)}
    commands = [
        [*typed("train"), "--from", run.folder, "--corrected", folder, "--out", following],
        [
            *typed("predict"),
            *(one for one in now.requests.inputs if one in places),
            "--run",
            following,
            "--out",
            folder,
        ],
    ]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return "\n".join(join([str(word) for word in command]) for command in commands)


def _groups(now: Snapshot) -> dict[str, str]:
    """Each scan's group, in the column that was compared or in one that is called so."""
    question, joined = now.requests.question, now.joined
    column = (question.by if question else "group").casefold()
    title = next((one for one in joined.table.columns if one.casefold() == column), None) if joined else None
    return {name: str(row[title]).casefold() for name, row in joined.rows.items()} if joined and title else {}


def report(now: Snapshot, answer: Answer | None = None) -> jinja2.environment.TemplateStream:
    run, scans = now.run, dict[str, dict[str, Any]]()
    for index, one in enumerate(now.counted):
        own: dict[str, Any] = {"index": index, "record": one, "corrected": extent_of(one), "notes": now.notes(one)}
        scans[one.name] = (
            one.prediction.worst | own | {"dice": mean(row["dice"] for row in without_regions(scores_of(now, one)))}
        )
    first = [scans[name] for name in to_correct(now)]
    ordered = sorted(
        scans.values(),
        key=lambda scan: (bool(scan["corrected"]), -scan["flag"], scan.get(SCAN_KEY, 0), scan["quality"]),
    )
    for scan in ordered[:PICTURES]:
        scan["curves"] = list(time_curves(scan["record"]))
        scan["picture"] = now.study.picture(scan["record"].name)
    for scan in [*first, *ordered[:STACKS]]:
        stack = [_embedded(now.study.picture(scan["record"].name, kind)) for kind in ("stack.jpg", "png")]
        scan["stack"] = stack if all(stack) and scan["record"].measured.slices else None
    estimate = mean_estimate(now)
    names = run.table.names_by_id if run and estimate is not None else {}
    scored = [row for one in now.counted for row in scores_of(now, one)]
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters["figure"] = lambda value, digits=3: (
        "–" if value is None or value != value else f"{value:z,.{digits}f}"
    )
    pages.filters["sized"] = lambda value, size=None: "–" if value is None or value != value else rounded(value, size)
    volumes = {one.name: volumes_of(one, regions_too=True) for one in now.counted}
    unit, mm3 = volume_unit((mm3 for own in volumes.values() for mm3 in own.values()), largest="mm³")
    pages.filters["volume"] = lambda value, size=None: rounded(value / mm3, size and size / mm3)
    pages.filters["embedded"] = _embedded  # Each scan's picture is read as the page is written, to spare memory.
    return pages.get_template("report.html").stream(
        scans=ordered,
        first=first,
        estimate="" if estimate is None else about_scans(estimate, len(now.counted)),
        estimates={name: mean_estimate(now, structure_key(id_)) for id_, name in names.items()},
        measured=overall(scored) if scored else {"scans": 0},
        several_runs=len(now.run_ids) > 1,
        cautions=now.cautions(),
        commands=run and run.can_go_on and _commands(now, run),
        legend=run.table.segments if run else [],
        volumes=list(volume_plots(volumes, _groups(now))),
        unit=unit,
        compared=answer and {"rows": wording.readable(answer), "paragraph": wording.paragraph(answer)},
        failed=now.having(State.FAILED, State.UNUSABLE),
        left_out=len(now.having(State.LEFT_OUT)),
        structures=by_structure(scored),
        agreements=list(bland_altman_plots(scored)),
        fewest=FEWEST_SUBJECTS,
        run=run,
        curves=list(loss_curves(Path(run.folder) / "history.csv")) if run else [],
    )
