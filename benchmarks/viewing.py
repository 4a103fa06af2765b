"""How long the web page takes to show a long recording in Chromium, beside the time to decode that once.

python -m benchmarks.viewing RECORDING

Each time runs from a change of the view until it has all its pictures. The file is indexed beforehand.
"""

import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import expect, sync_playwright

from benchmarks.page_user import PageUser, server_process
from melodyhmm.io.audio import stream_audio
from melodyhmm.web.sound.decoded import RATE

_SPANS = (3600, 300, 20, 1, 0.1)  # seconds in view
_PLACES = 9  # for each span
_SHOW = "([start, span]) => import('/static/desk/desk.js').then(({ view }) => view.show(start, span))"
_IS_DRAWN = "() => timeline.dataset.end && timeline.ariaBusy === 'false'"


def _until_drawn(user: PageUser, action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    user.page.wait_for_function(_IS_DRAWN, timeout=0)
    return time.perf_counter() - began


def main(recording: Path) -> None:
    began = time.perf_counter()
    seconds = sum(len(block) for block in stream_audio(recording, RATE)) / RATE
    decoding = time.perf_counter() - began
    print(f"Decoding {seconds / 3600:.1f} hours takes {decoding:.1f} s.\n")
    print("| View | Seconds | Share of that |\n| --- | --- | --- |")

    def report(what: str, taken: float) -> None:
        print(f"| {what} | {taken:.2f} | {taken / decoding:.3f} |", flush=True)

    with (
        TemporaryDirectory() as scratch,
        sync_playwright() as playwright,
        server_process(recording, Path(scratch)) as (address, _),
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        user = PageUser(browser.new_page(viewport={"width": 1440, "height": 860}))
        user.page.goto(address)
        expect(user.page.locator("#status")).to_contain_text("1 file,", timeout=3_600_000)
        report("The start, when it is opened", _until_drawn(user, partial(user.click, "#to-recording")))
        report("The whole, at once after that", _until_drawn(user, partial(user.press, "z")))
        random = np.random.default_rng(0)
        for span in _SPANS:
            places = random.uniform(0, max(0, seconds - span), _PLACES).tolist()
            times = [_until_drawn(user, partial(user.page.evaluate, _SHOW, [start, span])) for start in places]
            report(f"{span:g} s at a random place: the median; the slowest took {max(times):.2f} s", median(times))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
