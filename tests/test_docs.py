"""The docs' links lead somewhere, and their Python runs."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import styleseg
from tests.support import ROOT, voxels

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_link_is_dead(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_every_example_runs(cohort, run, monkeypatch):
    """The examples' training is checked as it is given, and the shared run then stands in for its result."""
    shutil.copytree(cohort / "imagesTs", "scans")
    shutil.copytree(cohort / "labelsTs", "truth")
    for source, name in (("imagesTr/demo_00", "a"), ("labelsTr/demo_00", "a_seg"), ("imagesTs/demo_04", "new")):
        shutil.copy(cohort / f"{source}.nii.gz", f"{name}.nii.gz")
    train = styleseg.train
    monkeypatch.setattr(
        styleseg, "train", lambda *a, **k: shutil.copytree(run, train(*a, **k, check=True)), raising=False
    )
    examples = {page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES}
    names = {}
    for code in [
        *examples.pop("python.md"),
        *(code for codes in examples.values() for code in codes),
    ]:
        exec(code, names)
    predicted = voxels(Path("segmented/demo_04.nii.gz"))
    assert np.array_equal(voxels(Path("new_labels.nii.gz")), predicted)
    assert np.array_equal(sitk.GetArrayFromImage(names["labels"]).T, predicted)
    assert names["labels"].GetDirection() == names["image"].GetDirection()
    result, ids = names["result"], np.array([0, *names["model"].labels])
    assert np.array_equal(ids[result.probabilities.get_fdata().argmax(-1)], predicted)
    assert result.quality["quality"] == pytest.approx(names["scans"][0]["quality"])
    assert names["summary"][0]["scans"] == 2
    assert np.mean(voxels(Path("out/new.nii.gz")) == sitk.GetArrayFromImage(names["carried"]).T) > 0.99
