"""report.html: one offline page for reviewing a folder of predictions."""

import base64
import csv
import itertools
import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from data_util.datasets.case import file_hash
from data_util.files.atomic import write_text
from styleseg.methods import hooks_of
from styleseg.results.outputs import LEFT_OUT, Outputs, ScanRecord
from styleseg.results.review import outliers
from styleseg.results.tables import to_correct
from styleseg.run.folder import Run, successor
from styleseg.scoring.summary import by_structure, mean

PICTURES = 500  # The other scans get a row without one, which bounds the page's size.
STACKS = 12  # of the worst scans, whose slices can be stepped through


def _embedded(path: Path) -> str | None:
    kind = "png" if path.suffix == ".png" else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(path.read_bytes()).decode()}" if path.is_file() else None


def _curves(history: Path) -> Iterator[dict[str, Any]]:
    """Each stage's loss as an SVG polyline in a box of 200 by 80."""
    rows = list(csv.DictReader(history.read_text("utf-8").splitlines())) if history.is_file() else []
    for stage, group in itertools.groupby(rows, lambda row: row["stage"]):
        steps, losses = np.array([(float(row["step"]), float(row["loss"])) for row in group]).T
        heights = 78 - 76 * (losses - losses.min()) / max(np.ptp(losses), 1e-9)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(200 * steps / steps.max(), heights, strict=True))
        yield {"stage": stage, "points": points, "steps": int(steps.max()), "low": losses.min(), "high": losses.max()}


def _volume_plots(records: Mapping[int, ScanRecord]) -> Iterator[dict[str, Any]]:
    """For each structure, a dot a scan, on a line from 0 to its largest volume. In a box of 600 by 24."""
    heights = np.random.default_rng(0).uniform(4, 20, len(records))  # so that equal volumes do not hide each other
    for name in dict.fromkeys(name for record in records.values() for name in record.volumes):
        having = [index for index, record in sorted(records.items()) if name in record.volumes]
        volumes = np.array([records[index].volumes[name] for index in having])
        across = 5 + 590 * volumes / max(volumes.max(), 1e-9)
        odd = [
            {
                "index": having[at],
                "name": records[having[at]].name,
                "mm3": volumes[at],
                "x": across[at],
                "y": heights[at],
            }
            for at in outliers(volumes)
        ]
        dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in zip(across, heights, strict=False))
        yield {"name": name, "median": np.median(volumes), "largest": volumes.max(), "dots": dots, "outliers": odd}


def _commands(outputs: Outputs, run: Run) -> str:
    """To learn from the corrections in this folder, and predict it again."""
    folder, following = outputs.folder.absolute(), successor(run.folder)
    commands = [
        ["python", "train.py", "--from", run.folder.absolute(), "--corrected", folder, "--out", following],
        ["python", "predict.py", *outputs.inputs(), "--run", following, "--out", folder],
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
        scan["picture"] = _embedded(outputs.picture(scan["record"].name))
    for scan in [*first, *scans[:STACKS]]:
        stack = [_embedded(outputs.picture(scan["record"].name, kind)) for kind in ("stack.jpg", "png")]
        scan["stack"] = stack if all(stack) and scan["record"].slices else None
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters["figure"] = lambda value, digits=3: "–" if value is None or value != value else f"{value:,.{digits}f}"
    page = pages.get_template("report.html").render(
        scans=scans,
        first=first,
        runs=sorted({record.run_name for record in records}),
        commands=run and not hooks_of(run.settings.method).takes_extra_set and _commands(outputs, run),
        legend=run.table.segments if run else [],
        volumes=list(_volume_plots({scan["index"]: scan["record"] for scan in scans if scan["mark"] != LEFT_OUT})),
        failed=outputs.failures(),
        structures=by_structure(scored),
        run=run,
        curves=list(_curves(run.folder / "history.csv")) if run else [],
        examples=run and _embedded(run.folder / "examples.png"),
    )
    write_text(outputs.folder / "report.html", page)
