import socket
import threading
import time
from contextlib import contextmanager

import pytest
import uvicorn

from melodyhmm.config import compose
from melodyhmm.io.labels.marks import Marks
from melodyhmm.open_collection import OpenCollection
from melodyhmm.web.app import create_app
from melodyhmm.web.library import Library
from tests.sounds import OTHER_PITCHES, SECONDS, midi_bytes, note_events, tone, write_wav

MARKUP_NAME = "<img src=x onerror=alert(1)>.wav"


@contextmanager
def serving(folder, marks=None):
    library, config = Library(marks and Marks(marks)), compose("serve", [])
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        OpenCollection(str(folder), config, None, library.note_progress, lasting=True) as collection,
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
