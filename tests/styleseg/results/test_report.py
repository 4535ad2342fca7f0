import json
import os
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from styleseg.results.outputs import Origin, Outputs, ScanRecord
from styleseg.results.report import write_report


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="needs Chromium")
def test_a_report_of_500_scans_works_in_a_browser(tmp_path):
    outputs, names = Outputs(tmp_path), ["<img src=x onerror=document.title='run'>", *(f"scan {i}" for i in range(499))]
    for index, name in enumerate(names):
        outputs.path(name).touch()
        qc = {"quality": 1 - index / 500, "flag": int(index == 7), "reason": "odd"}
        outputs.update(ScanRecord(name, f"{name}.nii", "run", Origin("id", "segmentation", [], None), qc))
    write_report(outputs, None)
    probe = """<script>
        const shown = () => [...document.querySelectorAll(".scan:not([hidden]) h3")].map(h => h.textContent);
        const seen = [shown()];
        search.value = "SCAN 49"; search.dispatchEvent(new Event("input")); seen.push(shown().length);
        search.value = ""; flagged.click(); seen.push(shown(), document.images.length);
        document.body.textContent = "@@" + encodeURIComponent(JSON.stringify(seen)) + "@@";
    </script>"""
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "http" not in page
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
    order, found, only_flagged, images = json.loads(unquote(dom.split("@@")[1]))
    assert (order[:2], order[-1], len(order)) == (["scan 6", "scan 498"], names[0], 500)
    assert (found, only_flagged, images) == (10, ["scan 6"], 0)
