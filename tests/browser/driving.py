"""Use the page as a person does: by its words and its pixels, with real keys, mouse moves and touches."""

import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect

SCREEN = {"width": 1280, "height": 720}
FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # WebGL without a graphics card
LARGE = 0.695  # of the canvas's width
PLANES = ("Axial", "Coronal", "Sagittal")


class Tab:
    def __init__(self, page):
        self.page = page

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def button(self, name):
        return self.page.get_by_role("button", name=name).first

    def click(self, name):
        self.button(name).click()

    def step(self, name):
        self["nav"].get_by_role("button", name=name).click()
        self.is_at(name)

    def is_at(self, step):
        expect(self["body"]).to_have_attribute("data-step", step.lower())

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def type(self, text):
        self.page.keyboard.type(text)

    def open(self, scan):
        self["#scans"].get_by_title(scan, exact=True).click()
        self.shows(scan)

    def shows(self, scan):
        expect(self["#scan-name"]).to_have_text(scan)
        expect(self["#veil"]).to_be_hidden()

    def saved(self):
        expect(self["#saved"]).to_have_text("Saved")

    def add(self, name, id_=None):
        self.click("Add a structure")
        self.type(name)
        if id_:
            self.press("Tab")
            self.type(str(id_))
        self.press("Enter")
        expect(self["#structures .name"].last).to_have_text(name)
        self.saved()

    def slide(self, slider, *keys):
        self[slider].click()
        self.press(*keys)

    def plane(self, name):
        while self["#plane option:checked"].text_content() != name:
            self.press("v")

    @property
    def slice(self):
        """From 0."""
        return int(self["#slice-number"].text_content().split()[1]) - 1

    def go_to(self, index):
        steps = index - self.slice
        self.press(*["PageUp" if steps > 0 else "PageDown"] * abs(steps))
        expect(self["#slice-number"]).to_contain_text(f"Slice {index + 1} of")

    def choose_file(self, path):
        with self.page.expect_file_chooser() as chooser:
            self.click("Use a file")
        chooser.value.set_files(path)

    @property
    def large(self):
        """The large plane's box on the screen."""
        box = self["#canvas"].bounding_box()
        return box | {"width": LARGE * box["width"]}

    def at(self, across, down):
        """A point of the large plane, in pixels from its middle."""
        box = self.large
        return box["x"] + box["width"] / 2 + across, box["y"] + box["height"] / 2 + down

    def pixels(self):
        return np.array(Image.open(io.BytesIO(self.page.screenshot(clip=self.large))).convert("RGB")).astype(int)

    def red(self):
        """Which pixels show the first structure's colour."""
        pixels = self.pixels()
        return pixels[..., 0] > pixels[..., 2] + 40

    def white_spot(self):
        """In pixels from the large plane's middle, across and down."""
        red, _, blue = np.moveaxis(self.pixels(), -1, 0)
        spot = np.argwhere((red > 120) & (red == blue))  # The letters and the cursor are bluish.
        return (spot.mean(0) + 0.5 - np.array(red.shape) / 2)[::-1]

    def stroke(self, *points, button="left"):
        first, *others = [self.at(*point) for point in points]
        self.page.mouse.move(*first)
        self.page.mouse.down(button=button)
        for point in others:
            self.page.mouse.move(*point)
        self.page.mouse.up(button=button)

    def square(self, half, across=0):
        self.stroke(*corners(half, across))

    def touch(self, *points):
        """With a finger, through the browser's own input."""
        device = self.page.context.new_cdp_session(self.page)
        for at, (x, y) in enumerate(self.at(*point) for point in points):
            touch = {"type": "touchMove" if at else "touchStart", "touchPoints": [{"x": x, "y": y}]}
            device.send("Input.dispatchTouchEvent", touch)
        device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def write(self, *points):
        """With a stylus."""
        device = self.page.context.new_cdp_session(self.page)
        kinds = ["mousePressed", *["mouseMoved"] * (len(points) - 1), "mouseReleased"]
        for kind, (x, y) in zip(kinds, (self.at(*point) for point in [*points, points[-1]]), strict=True):
            pen = {"pointerType": "pen", "button": "left", "buttons": int(kind != "mouseReleased"), "force": 0.5}
            device.send("Input.dispatchMouseEvent", {"type": kind, "x": x, "y": y, "clickCount": 1, **pen})


def corners(half, across=0):
    return [(across + x * half, y * half) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
