"""A paragraph for a paper's methods. It states only what the study's record holds."""

from data_util.console import counted
from styleseg.analysis import wording
from styleseg.analysis.groups import Answer
from styleseg.results.tables import scores_of
from styleseg.scoring.summary import about_accuracy
from styleseg.study.snapshot import Snapshot, State

_NOT_COUNTED = {
    "left out by a reviewer": [State.LEFT_OUT],
    "not segmented or not counted": [State.FAILED, State.UNUSABLE],
    "not yet segmented": [State.WAITING],
    "not counted, as the scan's file had been deleted": [State.MISSING],
}


def about_results(now: Snapshot, answer: Answer | None) -> str:
    scans, run = now.counted, now.run
    counts = {
        "by another run": sum(run is not None and scan.prediction.run != run.id for scan in scans),
        "by warping the atlas's labels": sum(scan.prediction.route == "registration" for scan in scans),
        "corrected or approved by a reviewer": sum(scan.reviewed is not None for scan in scans),
        "flagged by automatic quality control": sum(scan.prediction.worst["flag"] for scan in scans),
    }
    dropped = {what: len(now.having(*states)) for what, states in _NOT_COUNTED.items()}
    results = (
        f"Results are given for {counted(len(scans), 'scan')}"
        + "".join(f", {count} of them {what}" for what, count in counts.items() if count)
        + "".join(f"; {n} more {'was' if n == 1 else 'were'} {what}" for what, n in dropped.items() if n)
        + ". Each structure's volume, centroid, surface area, connected components and intensities were measured "
        "on the scan's own grid."
    )
    stale = [f"Note that {change}." for change in dict.fromkeys(now.stale.values())]
    accuracy = about_accuracy([row for scan in scans for row in scores_of(now, scan)])
    compared = wording.paragraph(answer) if answer else ""
    return " ".join(filter(None, [run.paragraph if run else "", results, accuracy, compared, *stale]))
