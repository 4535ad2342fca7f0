"""Turn a worker's events into one progress bar for its whole task."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.console import duration
from data_util.events import Event
from styleseg.workbench.tasks import TRAINING, Task
from styleseg.workbench.words import for_the_page

# Each step's words, and its usual share of the whole time.
STEPS = {
    "checking": ("Checking the scans", 0.04),
    "aligning": ("Aligning the scans with the labelled one", 0.04),
    "training": ("Training the networks", 0.78),
    "examining": ("Checking the trained model", 0.05),
    "predicting": ("Segmenting the scans", 0.09),
}
UNTIMED = 0.5  # of its guessed share, that a training gets before its pace is known. The bar can never fall back
SECONDS_TO_EXAMINE, SECONDS_A_SCAN = 20, 0.5  # after training, on two cores


@dataclass(frozen=True)
class Progress:
    """`state` is running, stopping, stopped, failed or done. `share` never falls, and is 1 when the task is done.

    It is at step `number` of `count`, called `stage`. `left` is the time to the end, and `whole` that of the
    whole task, if they can be told yet.
    """

    kind: str
    state: str
    stage: str
    number: int
    count: int
    share: float
    left: str
    whole: str
    cause: str
    warnings: list[str]


def _share_of_its_step(event: Event, step: str) -> float:
    if step != "training":
        return float(event["share"])
    if "seconds" not in event:
        return 0.0
    share = event["seconds"] / (event["seconds"] + event["seconds_left"])
    return float(share if event["is_timed"] else UNTIMED * share)


def _seconds_left(events: Sequence[Event], step: str, scans: int) -> float | None:
    """`events` are those of the present step."""
    timed = [event for event in events if event["event"] == "progress" and (step != "training" or "seconds" in event)]
    if step == "training" and timed and timed[-1]["is_timed"]:
        return timed[-1]["seconds_left"] + SECONDS_TO_EXAMINE + SECONDS_A_SCAN * scans
    if step == "examining":
        return SECONDS_TO_EXAMINE + SECONDS_A_SCAN * scans
    if step == "predicting" and len(timed) > 2 and timed[-1]["share"] > timed[0]["share"]:
        first, last = timed[0], timed[-1]
        return (1 - last["share"]) * (last["time"] - first["time"]) / (last["share"] - first["share"])
    return None


def progress_of(task: Task, events: Sequence[Event], is_running: bool, is_stopping: bool, log: Path) -> Progress:
    steps = list(STEPS) if task.kind in TRAINING else ["predicting"]
    weights = [STEPS[step][1] / sum(STEPS[one][1] for one in steps) for step in steps]
    at, share, seconds, began, end = 0, 0.0, 0.0, 0, None
    for index, event in enumerate(events):
        if index and "time" in event and "time" in events[index - 1]:  # A pause does not count.
            seconds += event["time"] - events[index - 1]["time"]
        if event["event"] == "start":
            began, end = index, None
        elif event["event"] == "end":
            end = event
        elif event["event"] == "step" and event["name"] in steps[at:]:
            at, began = steps.index(event["name"]), index
        within = _share_of_its_step(event, steps[at]) if event["event"] == "progress" else 0.0
        share = max(share, sum(weights[:at]) + weights[at] * min(within, 0.99))
    if is_running:
        state = "stopping" if is_stopping else "running"
    else:
        state = end["state"] if end else "stopped" if is_stopping else "failed"
    killed = f"It was ended from outside, most often for lack of memory. Its log is {log}."
    left = _seconds_left(events[began:], steps[at], task.count) if state == "running" else None
    return Progress(
        kind=task.kind,
        state=state,
        stage=STEPS[steps[at]][0],
        number=at + 1,
        count=len(steps),
        share=1.0 if state == "done" else share,
        left=duration(max(left, 5)) if left is not None else "",
        whole=duration(seconds + left) if left is not None else "",
        cause=for_the_page("\n".join(end["problems"]) if end else killed) if state == "failed" else "",
        warnings=list(dict.fromkeys(for_the_page(one["message"]) for one in events if one["event"] == "warning")),
    )
