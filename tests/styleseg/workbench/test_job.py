"""A worker in a process of its own, and the progress that its events give."""

import itertools
from pathlib import Path

import filelock
import pytest

from styleseg.workbench.job import LOCK, STOP, Job
from styleseg.workbench.progress import progress_of
from styleseg.workbench.tasks import Task
from styleseg.workbench.words import for_the_page

TASK = Task("train", "scans", "run", "out", None)


def test_a_failure_is_shown_with_its_cause_by_any_server(tmp_path):
    job = Job(tmp_path)
    job.start(Task("train", "", str(tmp_path / "run"), "", None, {"dataset": str(tmp_path / "nowhere")}))
    assert job.progress().state == "running"
    job.wait()
    seen = Job(tmp_path).progress()
    assert seen.state == "failed" and "is neither a folder nor a known name" in seen.cause


def test_a_worker_that_outlived_its_server_is_running_and_can_be_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(Job, "_launch", lambda job: None)
    Job(tmp_path).start(TASK)
    with filelock.FileLock(tmp_path / LOCK):
        later = Job(tmp_path)
        assert later.progress().state == "running"
        later.stop()
        assert later.progress().state == "stopping" and (tmp_path / STOP).exists()
    assert later.progress().state == "stopped"


def test_one_bar_never_falls_back_and_a_resume_starts_where_it_stopped():
    def training(seconds, left):
        return {"event": "progress", "share": 0.5, "seconds": seconds, "seconds_left": left, "is_timed": True}

    def step(name):
        return {"event": "step", "name": name}

    start, stop = {"event": "start"}, {"event": "end", "state": "stopped"}
    events = [start, step("checking"), step("aligning"), {"event": "progress", "share": 1}, step("training")]
    events += [training(60, 60), training(70, 200), stop, start, step("aligning"), step("training"), training(80, 20)]
    events += [step("examining"), step("predicting"), {"event": "progress", "share": 0.5}]
    seen = [progress_of(TASK, events[:end], True, False, Path()) for end in range(1, len(events) + 1)]
    assert all(a.share <= b.share and a.number <= b.number for a, b in itertools.pairwise(seen))
    assert seen[5].share == seen[10].share == pytest.approx(0.08 + 0.78 / 2) and seen[-1].share < 1
    assert (seen[6].number, seen[6].count, seen[6].stage, seen[6].left) == (3, 5, "Training the networks", "3.7 min")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("a --b.nii has no orientation. To change that, give --orientation RAS.", "a --b.nii has no orientation."),
        (
            "It is odd. The sform was taken; to use the other, give --orientation qform.",
            "It is odd. The sform was taken.",
        ),
        ("A part was removed. If it is real, train with largest_components = false.", "A part was removed."),
        ("a.nii is damaged. Copy it again.", "a.nii is damaged. Copy it again."),
    ],
)
def test_the_page_never_asks_for_an_option(message, shown):
    assert for_the_page(message) == shown
