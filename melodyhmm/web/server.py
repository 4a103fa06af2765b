"""Running the web app."""

import logging
import socket

import uvicorn
from omegaconf import DictConfig

from melodyhmm.collection import Collection
from melodyhmm.config import value
from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.io.files import expand
from melodyhmm.web.app import create_app
from melodyhmm.web.guards import is_loopback
from melodyhmm.web.library import Library

logger = logging.getLogger(__name__)


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"cannot listen on host={printable(host)} port={port}: {error.strerror}") from None


def serve_forever(config: DictConfig) -> None:
    host, port, location = (value(config, key) for key in ("host", "port", "collection"))
    require_number("port", port, 0, 65_535, whole=True)
    if not expand(location).exists():
        raise FileError(location, "no such file or folder")
    if not is_loopback(host):
        logger.warning("host=%s lets anyone who can reach this machine search and hear the collection", printable(host))
    library = Library()
    with (
        _listen(host, port) as listener,
        Collection._unlisted(location, config, None, library.note_progress, lasting=True) as collection,
    ):
        library.open(collection)
        logger.info(
            "Open http://%s:%d in a browser. Ctrl-C stops the server.",
            f"[{host}]" if ":" in host else host,
            listener.getsockname()[1],
        )
        settings = uvicorn.Config(create_app(library, host), log_level="warning", timeout_graceful_shutdown=1)
        uvicorn.Server(settings).run([listener])
