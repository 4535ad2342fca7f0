"""What the page lists: the scans and their results, and the state of the run."""

from typing import Any

from styleseg.results.corrections import Corrections
from styleseg.workbench.study import Study, shown

Json = dict[str, Any]


def of_study(study: Study) -> Json:
    lineage = study.lineage()
    latest = lineage.runs[-1] if lineage.runs else None
    return {
        "title": shown(study.folder.resolve().name),
        "scans": list(study.cases),
        "drawn": [{"name": shown(case.name), "frame": case.frame or 0} for case in study.drawn()],
        "runs": [shown(str(run.folder)) for run in lineage.runs],
        "trained": lineage.finished is not None,
        "unfinished": lineage.unfinished is not None,
        "plan": [
            {"topic": one.topic, "reason": one.reason, "full": str(one)}
            for one in (latest.record.plan if latest else ())
        ],
        "warning": shown(lineage.finished.caution) if lineage.finished else "",
        "predictions": shown(str(study.outputs().folder)),
        "predicted": bool(lineage.finished and study.outputs().names()),
    }


def of_results(study: Study) -> list[Json]:
    """A row a scan: the failed, and then the worst first. Marks move nothing, so a reviewer keeps their place."""
    outputs, run = study.outputs(), study.lineage().finished
    records = [record for record in outputs.records() if shown(record.name) in study.cases]
    corrections = Corrections(outputs.folder, None, (), [case.image for case in study.cases.values()])
    atlases = {case.image.name for case in run.split.atlases if case.labels} if run else set()
    rows = [
        {
            "name": shown(record.name),
            "quality": record.qc["quality"],
            "reason": record.qc["reason"],
            "warnings": [shown(warning) for warning in record.warnings],
            "mark": outputs.mark(record.name),
            "edited": corrections.has_any(record.name, record.others),
            "atlas": study.cases[shown(record.name)].image.name in atlases,
            "kept": record.kept,
        }
        for record in sorted(records, key=lambda record: (-record.qc["flag"], record.qc["quality"]))
    ]
    failures = [one for one in outputs.failures() if shown(one.name) in study.cases]
    return [*({"name": shown(one.name), "failed": True, "reason": shown(one.error)} for one in failures), *rows]
