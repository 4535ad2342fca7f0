"""How soon the workbench shows a scan, and a list of 500 results, in Chromium without a graphics card."""

import argparse
import shutil
import statistics
import threading
import time
from pathlib import Path

import waitress
from playwright.sync_api import Page, sync_playwright

from benchmarks.measure import machine
from styleseg.scoring import tables
from styleseg.workbench.routes import Workbench
from styleseg.workbench.workspace import Workspace

SCANS, TIMES = 500, 5
WATCH = f"""
    const watch = () => document.querySelector("#scans li:nth-child({SCANS})")
        ? setTimeout(() => window.listed = performance.now()) : requestAnimationFrame(watch);
    watch();
"""


def served(space: Workspace) -> str:
    server = waitress.create_server(Workbench(space, None, "token").app, host="127.0.0.1", port=0, threads=6)
    threading.Thread(target=server.run, daemon=True).start()
    return f"http://127.0.0.1:{server.effective_port}/?token=token"


def seconds_to_a_scan(page: Page, index: int) -> float:
    """From the click until its pixels are on the screen."""
    start = time.perf_counter()
    page.locator("#scans button").nth(index).click()
    page.wait_for_selector("#veil", state="hidden")
    page.screenshot(clip={"x": 400, "y": 300, "width": 8, "height": 8})
    return time.perf_counter() - start


def seconds_to_the_list(page: Page, address: str) -> float:
    """From opening the address until the list is painted. The page keeps the time, as it goes on to a scan."""
    page.goto(address)
    page.wait_for_selector("#veil", state="hidden")
    return float(page.evaluate("listed")) / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("large", type=Path, help=f"a folder of at least {TIMES} large scans, such as brains at 1 mm")
    parser.add_argument("many", type=Path, help=f"the folder of {SCANS} scans that benchmarks.many_scans has made")
    parser.add_argument("--run", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True, help="as for benchmarks.many_scans")
    args = parser.parse_args()
    large = Workspace(args.large, args.out / "untrained", None, None)
    many = Workspace(args.many, args.run, args.out / f"predictions-{SCANS}", None)
    with sync_playwright() as playwright:
        flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, address = browser.new_page(viewport={"width": 1280, "height": 720}), served(many)
        page.goto(served(large))
        page.wait_for_selector("#scans button")
        page.wait_for_load_state("networkidle")
        times = {"a large scan": [seconds_to_a_scan(page, index) for index in range(TIMES)]}
        page.add_init_script(WATCH)
        times[f"the list of {SCANS} results"] = [seconds_to_the_list(page, address) for _ in range(TIMES)]
    rows = [
        {"what": what, "median seconds": statistics.median(own), "longest": max(own)} for what, own in times.items()
    ]
    print(f"{tables.markdown(rows)}\nMeasured on: {machine()}")


if __name__ == "__main__":
    main()
