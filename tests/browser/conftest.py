"""The workbench in a real Chromium, served from this process."""

import shutil
import threading

import pytest
from playwright.sync_api import expect, sync_playwright
from werkzeug.serving import make_server

from styleseg.workbench.routes import Workbench
from styleseg.workbench.server import listener_for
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
    context, faults = browser.new_context(viewport=SCREEN, has_touch=True), []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda one: one.url.startswith(("http://127.0.0.1:", "data:", "blob:")) or faults.append(one))

    def opened(address):
        page = context.new_page()
        page.goto(address)
        return Tab(page)

    yield opened
    context.close()
    assert not faults


class Servers:
    """Calling it gives the address of a workbench on a folder. Each has a token of its own, as the command's do."""

    def __init__(self):
        self.running, self.count = [], 0

    def __call__(self, scans, run=None, out=None):
        space, self.count = Workspace(scans, run, out, None), self.count + 1
        workbench, listener = Workbench(space, None, f"token{self.count}"), listener_for(space.home, 0)
        with listener:
            server = make_server("127.0.0.1", 0, workbench.app, threaded=True, fd=listener.fileno())
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        self.running.append((server, workbench))
        return f"http://127.0.0.1:{server.port}/?token=token{self.count}"

    def stop(self):
        for server, workbench in self.running:
            server.shutdown()
            server.server_close()
            workbench.space.updater.wait()
        self.running = []


@pytest.fixture
def serve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    servers = Servers()
    yield servers
    servers.stop()
