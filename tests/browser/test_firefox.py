"""The main path in Firefox, which Playwright cannot drive in Debian's build. It needs geckodriver and a display."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from data_util.formats.label_maps import read_labels
from tests import stand_in
from tests.support import table

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
CAN_RUN = FIREFOX and shutil.which("geckodriver") and os.environ.get("DISPLAY")


class Window:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def expect(self, selector, text):
        WebDriverWait(self.driver, 60).until(lambda _: text in self.find(selector).text, f"{selector}: {text}")

    def click(self, selector):
        WebDriverWait(self.driver, 60).until(lambda _: self.find(selector).is_displayed(), selector)
        self.find(selector).click()

    def type(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def square(self, half):
        mouse = ActionChains(self.driver, 20).move_to_element_with_offset(self.find("#overlay"), -120 - half, -half)
        mouse.click_and_hold().move_by_offset(2 * half, 0).move_by_offset(0, 2 * half).move_by_offset(-2 * half, 0)
        mouse.release().perform()


@pytest.fixture
def window(tmp_path):
    options = webdriver.FirefoxOptions()
    options.binary_location = FIREFOX
    for name, value in {"webgl.force-enabled": True, "browser.download.folderList": 2}.items():
        options.set_preference(name, value)
    options.set_preference("browser.download.dir", str(tmp_path))
    with webdriver.Firefox(options, webdriver.FirefoxService(shutil.which("geckodriver"))) as driver:
        driver.set_window_size(1280, 850)
        yield Window(driver)


@pytest.mark.skipif(not CAN_RUN, reason="needs Firefox, geckodriver and a display, such as xvfb-run gives")
def test_label_fill_train_correct_and_download(window, serve, tmp_path, monkeypatch):
    stand_in.install(monkeypatch, tmp_path)
    monkeypatch.setattr("styleseg.planning.design.left_right_pairs", lambda *_: None)
    window.driver.get(serve(Path("in")))
    window.expect("#scans", "s0")
    window.click("#scans button")
    window.expect("#slice-number", "Slice 15")
    for name, half in (("Core", 30), ("Wall", 60), ("Shell", 90)):
        window.click("#add")
        window.type(name, Keys.ENTER)
        for key in (Keys.PAGE_UP, Keys.PAGE_DOWN):
            window.square(half)
            window.type(key * 4)
    window.expect("#saved", "Saved")
    window.click("#fill")
    WebDriverWait(window.driver, 60).until(lambda _: window.find("#slices .filled"))
    window.click("#train")
    window.expect("#job-title", "Trained")
    drawn = read_labels(Path("runs/in-labels/s0.seg.nrrd")).data
    assert all(np.unique(drawn[..., z]).tolist() == [0, 1, 2, 3] for z in range(14, 19))
    window.click("#to-review")
    window.expect("#reviewed", "No slice")
    window.type("n", "5")
    window.expect("#scan-name", "s1")
    window.expect("#reviewed", "No slice")
    window.square(20)
    window.expect("#reviewed", "axial slice")
    window.click("#finish")
    window.click("a[href$='/qc.csv']")
    WebDriverWait(window.driver, 60).until(lambda _: Path("qc.csv").exists() and Path("qc.csv").stat().st_size)
    assert [row["corrected"] for row in table(Path("qc.csv"))] == ["", "the 1 slice that you changed", ""]
