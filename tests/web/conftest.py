import shutil
import threading
import time
from contextlib import closing, contextmanager

import httpx
import numpy as np
import pytest
import uvicorn

from melodyhmm.config import compose
from melodyhmm.io.labels.marks import Marks
from melodyhmm.open_collection import OpenCollection
from melodyhmm.web.app import create_app
from melodyhmm.web.library import Library
from melodyhmm.web.server import _listen
from tests.sounds import OTHER_PITCHES, SECONDS, midi_bytes, note_events, tone, write_wav

MARKUP_NAME = "<img src=x onerror=alert(1)>.wav"


def with_refrain():
    """Random notes, among which one tune comes three times."""
    rng = np.random.default_rng(0)
    refrain = rng.integers(55, 75, 16).tolist()
    return [pitch for _ in range(3) for pitch in (*refrain, *rng.integers(55, 75, 20).tolist())]


def write_midi(path, pitches):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(midi_bytes(note_events(pitches, [0.4] * len(pitches))))
    return path


@contextmanager
def serving(folder, marks=None, keys=()):
    library, config = Library(marks and Marks(marks)), compose("serve", list(keys))
    with (
        _listen("127.0.0.1", 0) as listener,
        OpenCollection(str(folder), config, None, library.note_progress, lasting=True) as collection,
        closing(library),
    ):
        library.open(collection).join()
        server = uvicorn.Server(uvicorn.Config(create_app(library, "127.0.0.1"), log_level="warning"))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        while not server.started:
            time.sleep(0.01)
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def calling(folder, marks, keys=()):
    """A client of a new server, whose paths count from /api/."""
    with (
        serving(folder, marks, keys) as address,
        httpx.Client(base_url=f"{address}/api/", timeout=120, trust_env=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    from playwright.sync_api import expect, sync_playwright

    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    expect.set_options(timeout=90_000)
    microphone = write_wav(tmp_path_factory.mktemp("microphone") / "hum.wav", tone(shift=-7, rate=48_000), 48_000)
    fake = [
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={microphone}%noloop",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=fake)


@pytest.fixture
def blank_page(browser):
    """A page whose test fails if a script does, if markup is run, or if anything is asked of another host."""
    page, problems = browser.new_page(has_touch=True), []
    page.on("pageerror", problems.append)
    page.on("dialog", lambda dialog: problems.append(dialog.message) if dialog.type == "alert" else dialog.accept())
    page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
    page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1", "data:")) or problems.append(sent.url))
    yield page
    page.close()
    assert problems == []


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    folder = tmp_path_factory.mktemp("music")
    write_wav(folder / MARKUP_NAME, tone(before=3))
    (folder / "other.mid").write_bytes(midi_bytes(note_events(OTHER_PITCHES, SECONDS, start=2)))
    return folder


@pytest.fixture(scope="module")
def marks(tmp_path_factory):
    return tmp_path_factory.mktemp("kept") / "marks"


@pytest.fixture(scope="module")
def address(music, marks):
    with serving(music, marks) as url:
        yield url
