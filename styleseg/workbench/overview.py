"""What the page lists: the scans and their results, and the state of the runs."""

from pathlib import Path
from typing import Any

from styleseg.planning.budget import THOROUGH_MINUTES
from styleseg.run.estimated import SCAN_KEY
from styleseg.run.folder import Run, is_being_trained
from styleseg.study.drawings import has_labels
from styleseg.study.model import LEFT_OUT, Scan
from styleseg.study.runs import OLDER_LABELS, atlas_files, changes_to
from styleseg.study.snapshot import Entry, Snapshot, State
from styleseg.workbench.brought_atlas import brought_atlas
from styleseg.workbench.words import for_the_page, shown
from styleseg.workbench.workspace import Workspace

Json = dict[str, Any]


def _plan(run: Run) -> Json:
    split = run.split
    return {
        "atlases": [shown(case.name) for case in split.atlases if case.labels],
        "corrected": list(dict.fromkeys(shown(case.name) for case in split.corrected)),
        "structures": list(run.table.names[1:]),
        "scans": len({case.image for case in split.train}),
        "minutes": run.settings.engine.minutes,
        "settings": [str(decision) for decision in run.record.plan],
    }


def _entries(space: Workspace, now: Snapshot) -> list[Entry]:
    """Every step lists these. Before the first run, the record has only the scans that are broken or left out."""
    listed = {entry.image for entry in now.entries}
    new = [Entry(case.name, str(case.image), State.WAITING) for case in space.found if str(case.image) not in listed]
    return sorted({entry.name: entry for entry in [*now.entries, *new]}.values(), key=lambda entry: entry.name)


def of_study(space: Workspace, now: Snapshot) -> Json:
    runs, entries = space.runs(), _entries(space, now)
    current, unfinished = runs.current, runs.unfinished
    drawn = space.drawings.find(list(space.cases().values()))
    is_behind = [scan for scan in now.counted if current and scan.prediction.run != current.outcome.id]
    latest = unfinished or current
    return {
        "id": space.id,
        "title": shown(space.folder.resolve().name),
        "scans": [shown(entry.name) for entry in entries],
        "drawn": [
            {"name": shown(case.name), "frame": case.frame or 0} for case, path in drawn.items() if has_labels(path)
        ],
        "brought": brought_atlas(space) is not None,
        "runs": [
            {"id": run.outcome.id, "folder": shown(str(run.folder)), "current": run is current, **_plan(run)}
            for run in runs.all
            if run.finished
        ],
        "thorough_minutes": THOROUGH_MINUTES,
        "trained": current is not None,
        "unfinished": unfinished is not None,
        "outdated": bool(
            unfinished and changes_to(atlas_files(unfinished), unfinished.record.orientation) == OLDER_LABELS
        ),
        "elsewhere": bool(unfinished and is_being_trained(unfinished.folder)),
        "plan": latest and _plan(latest),
        "warning": for_the_page(current.caution) if current else "",
        "estimate": current.outcome.verdict.about_estimate if current and current.outcome.verdict else "",
        "stale": [f"{change}." for change in dict.fromkeys(now.stale.values())],
        "has_new_labels": OLDER_LABELS in now.stale.values(),
        "waiting": sum(entry.state == State.WAITING for entry in entries),
        "behind": len([scan for scan in is_behind if scan.sources[0].is_intact]),
        "older_corrections": [*map(shown, now.older_corrections)],
        "problems": [for_the_page(one) for one in space.updater.problems],
        "predictions": shown(str(space.study.folder)),
        "predicted": any(entry.scan for entry in entries),
        "tables": [
            name for name in ("changes.csv", "maps.csv", "estimates.csv") if (space.study.folder / name).exists()
        ],
    }


def _result(now: Snapshot, scan: Scan) -> Json:
    prediction, run = scan.prediction, now.runs[scan.prediction.run]
    return {
        "quality": prediction.worst["quality"],
        "estimate": prediction.worst.get(SCAN_KEY),
        "reason": prediction.worst["reason"],
        "warnings": [for_the_page(one) for one in (*prediction.warnings, *scan.warnings)],
        "mark": scan.mark,
        "edited": scan.correction is not None,
        "reviewed": scan.reviewed is not None,
        "atlas": any(atlas.image_hash == scan.sources[0].hashes[0] for atlas in run.atlases if atlas.frame is None),
        "kept": prediction.overlap,
        "run": prediction.run,
    }


def of_results(space: Workspace, now: Snapshot) -> list[Json]:
    """A row a scan: those that need attention, and then the worst first. A mark moves no row."""
    rows = []
    for entry in _entries(space, now):
        row: Json = {"name": shown(entry.name), "state": entry.state, "cause": for_the_page(entry.cause)}
        row |= {"gone": not Path(entry.image).exists(), "mark": LEFT_OUT if entry.state == State.LEFT_OUT else ""}
        rows.append(row | (_result(now, entry.scan) if entry.scan else {}))
    return sorted(
        rows, key=lambda row: ("quality" in row, not row.get("reason"), row.get("estimate") or 0, row.get("quality", 0))
    )
