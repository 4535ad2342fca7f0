from styleseg.workbench.job import Job


def test_a_failure_is_shown_with_its_cause_and_ends_the_job(tmp_path):
    job = Job("train", [["train", f"--dataset={tmp_path / 'nowhere'}"], ["--version"]], tmp_path / "log.txt")
    job.wait()
    assert job.progress().state == "failed" and "is neither a folder nor a known name" in job.progress().cause
    assert len((tmp_path / "log.txt").read_text().splitlines()) == 1


def test_progress_is_read_from_the_log(tmp_path):
    job = Job("train", [], tmp_path / "log.txt")
    job.wait()
    lines = ["warning: odd", "[2/4] warping 1: done in 3 s", "[3/4] segmentation 1: 50%, step 9, 5.4 min left in all"]
    (tmp_path / "log.txt").write_text("\n".join(lines))
    seen = job.progress()
    assert (seen.stage, seen.share, seen.left, seen.warnings) == ("segmentation 1", 0.625, "5.4 min", ["odd"])
