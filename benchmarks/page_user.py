"""Using the web page through a browser as a person does, with the mouse and the keys, and counting each action.

The browser tests use this too. It needs Chromium, and the [dev] extra.
"""

import re
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Page, expect

_LONGEST_WAIT = 1_800_000  # milliseconds, for teaching or for decoding a long file
_NOTCH = 120  # pixels that a wheel reports for one notch
_MARGIN = 0.02  # of the view, which a drag keeps from its edges


@contextmanager
def server_process(collection: Path, marks: Path, *keys: str) -> Iterator[tuple[str, subprocess.Popen]]:
    """Run ``melodyhmm serve`` on a free port of 127.0.0.1, and provide its address and its process."""
    words = ["serve", f"collection={collection}", f"marks={marks}", "host=127.0.0.1", "port=0", *keys]
    with subprocess.Popen([sys.executable, "-m", "melodyhmm", *words], stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        try:
            addresses = (re.search(r"http://\S+", line) for line in process.stderr)
            address = next(found[0] for found in addresses if found)
            threading.Thread(target=sys.stderr.writelines, args=[process.stderr], daemon=True).start()
            yield address, process
        finally:
            process.terminate()
            process.wait()


class PageUser:
    """Does things in a page. ``actions`` counts the drags, clicks, keys, letters and turns of the wheel."""

    def __init__(self, page: Page) -> None:
        self.page = page
        self.actions: Counter[str] = Counter()

    def click(self, selector: str) -> None:
        self.actions["clicks"] += 1
        self.page.click(selector)

    def press(self, key: str) -> None:
        self.actions["keys"] += 1
        self.page.keyboard.press(key)

    def view(self) -> tuple[float, float]:
        """Return the seconds that the timeline shows, once it has been drawn."""
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        start, end = self.page.locator("#timeline").evaluate("({ dataset }) => [+dataset.start, +dataset.end]")
        return start, end

    def place_of(self, seconds: float) -> tuple[int, int]:
        """Return a pixel of the timeline's lanes at a time, which must be in view."""
        start, end = self.view()
        box = self.page.locator("#timeline").bounding_box()
        assert box is not None
        return round(box["x"] + box["width"] * (seconds - start) / (end - start)), round(box["y"] + 0.7 * box["height"])

    def drag(self, start: float, end: float) -> None:
        self.actions["drags"] += 1
        first = self.place_of(start)
        last = self.place_of(end)
        self.page.mouse.move(*first)
        self.page.mouse.down()
        self.page.mouse.move(*last, steps=2)
        self.page.mouse.up()

    def zoom_to(self, seconds: float) -> None:
        """Turn the wheel at the view's start until no more than so many seconds are in view."""
        start, end = self.view()
        self.page.mouse.move(*self.place_of(start))
        while end - start > seconds:
            self.actions["wheel"] += 1
            self.page.mouse.wheel(0, -_NOTCH)
            start, end = self.view()

    def scroll_to(self, start: float, end: float) -> None:
        """Go on through the recording, a page at a time and then by the wheel, until a stretch is in view."""
        while True:
            first, last = self.view()
            span = last - first
            if end <= last - _MARGIN * span:
                return
            if start > first + 0.9 * span:
                self.press("PageDown")
            else:
                self.actions["wheel"] += 1
                self.page.mouse.move(*self.place_of(first + span / 2))
                self.page.mouse.wheel(_NOTCH, 0)
            if self.view() == (first, last):  # the recording ends here
                return

    def key_of(self, figure: str) -> str | None:
        """Read a figure's key from the list, or return ``None`` if there is no such figure yet."""
        names = self.page.locator("#figure-list .name").all_text_contents()
        keys = self.page.locator("#figure-list kbd").all_text_contents()
        return dict(zip(names, keys, strict=True)).get(figure)

    def mark_as(self, figure: str) -> None:
        """Mark the selection with a figure's key, or name the figure if it is new."""
        if key := self.key_of(figure):
            self.press(key)
            return
        self.press("n")
        self.actions["letters"] += len(figure)
        self.page.keyboard.type(figure)
        self.press("Enter")
        expect(self.page.locator("#figure-list").get_by_text(figure, exact=True).first).to_be_visible()
        expect(self.page.locator("#new-dialog")).to_be_hidden()

    def selection(self) -> tuple[float, float]:
        return float(self.page.input_value("#from")), float(self.page.input_value("#to"))

    def wait_for_picture(self) -> None:
        expect(self.page.locator("#timeline")).to_be_visible()
        self.view()
        expect(self.page.locator("#timeline")).to_have_attribute("aria-busy", "false", timeout=_LONGEST_WAIT)

    def wait_for_teaching(self) -> None:
        expect(self.page.locator("#job")).to_be_visible()
        expect(self.page.locator("#job")).to_be_hidden(timeout=_LONGEST_WAIT)
        expect(self.page.locator("#error")).to_be_hidden()

    def question(self, number: int) -> tuple[str, str]:
        """Wait for a review's question, from 1, and return its recording's name and the figure that it asks about."""
        expect(self.page.locator("#review-place")).to_have_text(re.compile(f"^{number} of"))
        expect(self.page.locator("#review")).to_have_attribute("aria-busy", "false")
        return self.page.inner_text("#recording-name"), self.page.inner_text("#question b")

    def download(self, selector: str) -> Path:
        with self.page.expect_download() as download:
            self.click(selector)
        return download.value.path()
