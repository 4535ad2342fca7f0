import json
import os
import shlex
import shutil
import subprocess
from dataclasses import replace
from urllib.parse import unquote

import pytest
from PIL import Image

from data_util.pictures import save_picture
from styleseg.results.report import report
from styleseg.run.folder import Run
from styleseg.study.model import Measured, Prediction, Scan, Source, stamp_of
from styleseg.study.runs import choose_run
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study
from tests.format_1 import recipe
from tests.support import tree


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="needs Chromium")
def test_a_report_of_500_scans_works_in_a_browser(tmp_path):
    study, names = Study(tmp_path), ["<img src=x onerror=document.title='run'>", *(f"scan {i}" for i in range(499))]
    run, scans = Run(recipe.write_run(tmp_path / "it's mine")), tree(tmp_path / "my $scans", "a.nii")
    choose_run(study, run)
    study.change_requests(inputs=[str(scans)])
    for index, name in enumerate(names):
        quality = [{"quality": 1 - index / 500, "flag": int(index == 7), "reason": "odd"}]
        prediction = Prediction("", run.outcome.id, "run", "segmentation", None, [], {}, quality)
        rows = [{"frame": None, "structure": "Liver", "volume_mm3": 900 if index == 30 else 100 + index % 7}]
        source = Source(name, str(scans / "a.nii"), [], 0, [""], stamp_of(scans / "a.nii"))
        record = Scan(str(index), None, [source], predictions=[prediction], shown=0)
        study.save(replace(record, measured=Measured("", rows, "", [4, 5, 6, 7])), None)
    for kind in ("stack.jpg", "png"):
        save_picture(Image.new("L", (30, 80)), study.picture("scan 498", kind))
    report(Snapshot.of(study)).dump(str(tmp_path / "report.html"), "utf-8")
    probe = """<script>
        const shown = () => [...document.querySelectorAll(".scan:not([hidden]) h3")].map(h => h.textContent);
        const seen = [shown()];
        search.value = "SCAN 49"; search.dispatchEvent(new Event("input")); seen.push(shown().length);
        search.value = ""; flagged.click(); seen.push(shown(), document.images.length);
        const text = selector => [...document.querySelectorAll(selector)].map(one => one.textContent);
        const slider = document.querySelector(".first input"), lines = document.querySelector(".first .lines");
        slider.stepUp(); slider.dispatchEvent(new Event("input"));
        dispatchEvent(new KeyboardEvent("keydown", {key: "o"}));
        document.querySelector(".volumes td > a").click();
        seen.push({
            first: text(".first a"), legend: text(".legend span"), commands: text("pre")[0], slice: text("output")[0],
            moved: lines.style.transform, lines: getComputedStyle(lines).visibility,
            linked: text(".scan:target:not([hidden]) h3"),
        });
        document.body.textContent = "@@" + encodeURIComponent(JSON.stringify(seen)) + "@@";
    </script>"""
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "http:" not in page and "https:" not in page
    (tmp_path / "probe.html").write_text(page + probe, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    order, found, only_flagged, images, review = json.loads(unquote(dom.split("@@")[1]))
    assert (order[:2], order[-1], len(order)) == (["scan 6", "scan 498"], names[0], 500)
    assert (found, only_flagged, images) == (10, ["scan 6"], 4)
    train, predict = map(shlex.split, review.pop("commands").splitlines())
    assert train[2:] == ["--from", str(run.folder), "--corrected", str(tmp_path), "--out", f"{run.folder}-2"]
    assert predict[2:5] == [str(tmp_path / "my $scans"), "--run", f"{run.folder}-2"]
    assert (first := review.pop("first"))[0] == "scan 498" and len(first) == 3
    assert review == {
        "legend": ["Body", "Left ball", "Right ball"],
        "slice": "Slice 7, as numbered in the file",
        "moved": "translateY(-75%)",
        "lines": "hidden",
        "linked": ["scan 29"],
    }
