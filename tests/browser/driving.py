"""Use the page as a person does: by its words, its pixels and the mouse."""

import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect

SCREEN = {"width": 1280, "height": 720}
FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # WebGL without a graphics card
LARGE = 0.69  # of the canvas's width


class Tab:
    def __init__(self, page):
        self.page = page

    def click(self, name):
        self.page.get_by_role("button", name=name).first.click()

    def open(self, scan):
        self.page.locator("#scans").get_by_title(scan, exact=True).click()
        self.shows(scan)

    def shows(self, scan):
        expect(self.page.locator("#scan-name")).to_have_text(scan)
        expect(self.page.locator("#veil")).to_be_hidden()

    def saved(self):
        expect(self.page.locator("#saved")).to_have_text("Saved")

    def add(self, name, id_=None):
        self.click("Add a structure")
        for label, value in [("Name", name), *[("Id", str(id_))] * bool(id_)]:
            self.page.get_by_label(label, exact=True).last.fill(value)
            self.page.keyboard.press("Enter")
        self.saved()

    def slide(self, slider, value):
        self.page.locator(slider).fill(str(value))

    @property
    def large(self):
        """The large plane's box on the screen."""
        box = self.page.locator("#canvas").bounding_box()
        return box | {"width": LARGE * box["width"]}

    def at(self, across, down):
        """A point of the large plane, in pixels from its middle."""
        box = self.large
        return box["x"] + box["width"] / 2 + across, box["y"] + box["height"] / 2 + down

    def pixels(self):
        return np.array(Image.open(io.BytesIO(self.page.screenshot(clip=self.large))).convert("RGB"))

    def white_spot(self):
        """In pixels from the large plane's middle, across and down."""
        red, _, blue = np.moveaxis(self.pixels(), -1, 0)
        spot = np.argwhere((red > 120) & (red == blue))  # The letters and the cursor are bluish.
        return (spot.mean(0) + 0.5 - np.array(red.shape) / 2)[::-1]

    def stroke(self, *points):
        self.page.mouse.move(*self.at(*points[0]))
        self.page.mouse.down()
        for point in points[1:]:
            self.page.mouse.move(*self.at(*point))
        self.page.mouse.up()

    def square(self, half):
        self.stroke((-half, -half), (half, -half), (half, half), (-half, half))
