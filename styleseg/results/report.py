"""report.html: one offline page for reviewing a folder of predictions."""

import base64
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import jinja2

from data_util.console import typed
from data_util.datasets.case import file_hash
from data_util.files.atomic import replacing
from styleseg.methods import hooks_of
from styleseg.results.outputs import LEFT_OUT, Outputs
from styleseg.results.plots import bland_altman_plots, loss_curves, time_curves, volume_plots
from styleseg.results.tables import to_correct
from styleseg.run.folder import Run, successor
from styleseg.scoring.bootstrap import FEWEST_SUBJECTS
from styleseg.scoring.summary import by_structure, mean

PICTURES = 500  # The other scans get a row without one, which bounds the page's size.
STACKS = 12  # of the worst scans, whose slices can be stepped through


def _embedded(path: Path) -> str | None:
    kind = "png" if path.suffix == ".png" else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(path.read_bytes()).decode()}" if path.is_file() else None


def _commands(outputs: Outputs, run: Run) -> str:
    """To learn from the corrections in this folder, and predict it again."""
    folder, following = outputs.folder.absolute(), successor(run.folder)
    commands = [
        [*typed("train"), "--from", run.folder.absolute(), "--corrected", folder, "--out", following],
        [*typed("predict"), *outputs.inputs(), "--run", following, "--out", folder],
    ]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return "\n".join(join([str(word) for word in command]) for command in commands)


def write_report(outputs: Outputs, run: Run | None) -> None:
    records, scans = list(outputs.records()), []
    scored: list[dict[str, Any]] = []
    for index, record in enumerate(records):
        # Scores belong to the label map as it was when it was scored.
        current = record.scores and record.scored == file_hash(outputs.path(record.name))
        scores = record.scores if current else []
        scored += scores
        scans.append({**record.qc, "index": index, "record": record, "dice": mean(row["dice"] for row in scores)})
        scans[-1]["mark"] = outputs.mark(record.name)
    first = [scans[index] for index in to_correct(outputs, records)]
    scans.sort(key=lambda scan: (bool(scan["record"].corrected or scan["mark"]), -scan["flag"], scan["quality"]))
    for scan in scans[:PICTURES]:
        scan["curves"] = list(time_curves(scan["record"]))
        scan["picture"] = outputs.picture(scan["record"].name)
    for scan in [*first, *scans[:STACKS]]:
        stack = [_embedded(outputs.picture(scan["record"].name, kind)) for kind in ("stack.jpg", "png")]
        scan["stack"] = stack if all(stack) and scan["record"].slices else None
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters["figure"] = lambda value, digits=3: "–" if value is None or value != value else f"{value:,.{digits}f}"
    pages.filters["embedded"] = _embedded  # Each scan's picture is read as the page is written, to spare memory.
    page = pages.get_template("report.html").stream(
        scans=scans,
        first=first,
        runs=sorted({record.run_name for record in records}),
        commands=run and not hooks_of(run.settings.method).takes_extra_set and _commands(outputs, run),
        legend=run.table.segments if run else [],
        volumes=list(volume_plots({scan["index"]: scan["record"] for scan in scans if scan["mark"] != LEFT_OUT})),
        failed=outputs.failures(),
        structures=by_structure(scored),
        agreements=list(bland_altman_plots(scored)),
        fewest=FEWEST_SUBJECTS,
        run=run,
        curves=list(loss_curves(run.folder / "history.csv")) if run else [],
        examples=run and _embedded(run.folder / "examples.png"),
    )
    with replacing(outputs.folder / "report.html") as temporary:
        page.dump(str(temporary), "utf-8", "backslashreplace")
