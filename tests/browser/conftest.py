"""The workbench in a real Chromium, served from this process."""

import shutil
import threading

import pytest
import waitress
from playwright.sync_api import expect, sync_playwright

from styleseg.workbench.routes import Workbench
from styleseg.workbench.workspace import Workspace
from tests.browser.driving import FLAGS, SCREEN, Tab

expect.set_options(timeout=30_000)


@pytest.fixture(scope="session")
def browser():
    assert shutil.which("chromium"), "These tests need Chromium on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens an address in a new tab. No tab may raise an error, or ask another host for anything."""
    context, faults = browser.new_context(viewport=SCREEN), []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda one: one.url.startswith(("http://127.0.0.1:", "data:", "blob:")) or faults.append(one))

    def opened(address):
        page = context.new_page()
        page.goto(address)
        return Tab(page)

    yield opened
    context.close()
    assert not faults


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Gives the address of a workbench on a folder."""
    monkeypatch.chdir(tmp_path)
    workbenches = []

    def served(scans, run=None, out=None, config=None):
        workbenches.append(Workbench(Workspace(scans, run, out, None), config, "token"))
        server = waitress.create_server(workbenches[-1].app, host="127.0.0.1", port=0)
        threading.Thread(target=server.run, daemon=True).start()
        return f"http://127.0.0.1:{server.effective_port}/?token=token"

    yield served
    for job in (one.job for one in workbenches):
        job.stop()
        job.wait()
