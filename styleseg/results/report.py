"""report.html: one offline page for a folder of predictions, with the worst scans first."""

import base64
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from data_util.datasets.case import fingerprint
from data_util.files.atomic import write_text
from styleseg.results.outputs import Outputs
from styleseg.run.folder import Run
from styleseg.scoring.summary import by_structure, mean

PICTURES = 500  # The other scans get a row without one, which bounds the page's size.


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


def write_report(outputs: Outputs, run: Run | None) -> None:
    scans = []
    scored: list[dict[str, Any]] = []
    for record in outputs.records():
        # Scores belong to the label map as it was when it was scored.
        current = record.scores and record.scored == fingerprint(outputs.path(record.name))
        scores = record.scores if current else []
        scored += scores
        scans.append(
            {"name": record.name, **record.qc, "warnings": record.warnings, "dice": mean(row["dice"] for row in scores)}
        )
    scans.sort(key=lambda scan: (-scan["flag"], scan["quality"]))
    for scan in scans[:PICTURES]:
        scan["picture"] = _embedded(outputs.picture(scan["name"]))
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters["figure"] = lambda value, digits=3: "–" if value is None or value != value else f"{value:.{digits}f}"
    page = pages.get_template("report.html").render(
        scans=scans,
        failed=outputs.failures(),
        structures=by_structure(scored),
        run=run,
        curves=list(_curves(run.folder / "history.csv")) if run else [],
        examples=run and _embedded(run.folder / "examples.png"),
    )
    write_text(outputs.folder / "report.html", page)
