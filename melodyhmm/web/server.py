"""Running the web app."""

import logging
import os
import socket
from contextlib import closing, suppress
from pathlib import Path

import platformdirs
import uvicorn
import xxhash
from omegaconf import DictConfig

from melodyhmm.config import value
from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.io.files import check_can_hold, expand
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.marks import Marks
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.open_collection import OpenCollection
from melodyhmm.web.app import create_app
from melodyhmm.web.guards import is_loopback
from melodyhmm.web.library import Library
from melodyhmm.workbench.teaching import page_trainer

_AUTO = "auto"
logger = logging.getLogger(__name__)


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"cannot listen on host={printable(host)} port={port}: {error.strerror}") from None
    # asyncio does not set this for a socket that it is given. Without it, each small answer waits 40 ms for its body.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _marks_for(collection: Path, location: str | None) -> Marks | None:
    """Open the folder that ``marks=`` names, which must lie apart from the collection."""
    if location is None:
        return None
    whole = collection.resolve()
    name = f"{whole.name}-{xxhash.xxh3_64_hexdigest(os.fsencode(whole))[:8]}"
    folder = platformdirs.user_data_path("melodyhmm") / "marks" / name if location == _AUTO else expand(location)
    if folder.resolve().is_relative_to(whole) or whole.is_relative_to(folder.resolve()):
        if location == _AUTO:
            logger.warning("the usual folder for marks is inside the collection, so none are kept; give marks=")
            return None
        raise InputError("marks: the folder must lie apart from the collection, in which nothing is ever written")
    if location != _AUTO:
        check_can_hold(folder)
    elif not holds_marks(folder):
        _mention_earlier_marks(collection, folder.parent)
    return Marks(folder)


def _mention_earlier_marks(collection: Path, folders: Path) -> None:
    """Point to the marks of a collection that has moved. The usual folder goes by its path, so they would seem lost."""
    with suppress(FileError):  # indexing says what is wrong with the collection
        others = [folder for folder in subfolders(folders) if holds_marks(folder)]
        recordings = find_media(collection)[0] if others else []
        for folder in others:
            with suppress(FileError):
                if Marks(folder).match(collection, recordings).names:
                    remedy = f"to see them, give marks={printable(str(folder))}"
                    logger.warning("some of these recordings have marks from another place; %s", remedy)


def serve_forever(config: DictConfig) -> None:
    """Serve a config's collection until the process is interrupted."""
    host = value(config, "host")
    port = value(config, "port")
    location = value(config, "collection")
    require_number("port", port, 0, 65_535, whole=True)
    if not expand(location).exists():
        raise FileError(location, "no such file or folder")
    if not is_loopback(host):
        logger.warning(
            "host=%s lets anyone who can reach this machine hear the collection and change its marks", printable(host)
        )
    library = Library(_marks_for(expand(location), value(config, "marks") if "marks" in config else _AUTO))
    with (
        _listen(host, port) as listener,
        OpenCollection(location, config, None, library.note_progress, lasting=True) as collection,
        closing(library),
    ):
        page_trainer(collection)  # a bad key shows now, and not when someone has marked for an hour
        library.open(collection)
        logger.info(
            "Open http://%s:%d in a browser. Ctrl-C stops the server.",
            f"[{host}]" if ":" in host else host,
            listener.getsockname()[1],
        )
        settings = uvicorn.Config(create_app(library, host), log_level="warning", timeout_graceful_shutdown=1)
        uvicorn.Server(settings).run([listener])
