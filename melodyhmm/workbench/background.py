"""Running one long job at a time beside the server, with its progress and a way to stop it."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from melodyhmm.config import build, value
from melodyhmm.errors import Conflict, InputError
from melodyhmm.open_collection import OpenCollection
from melodyhmm.store.memo import Memo
from melodyhmm.store.workspace import Workspace

logger = logging.getLogger(__name__)


class BackgroundJob:
    """A job in a thread, with workers of its own.

    Searches therefore do not queue behind it. And it is stopped by closing those workers, which they notice within a
    step of training.

    Args:
        collection: The job shares its index and its device.
        work: Does the job, and stores its result.
    """

    def __init__(self, collection: OpenCollection, work: Callable[[Workspace], None]) -> None:
        self._collection = collection
        self._state = "running"
        self._error: str | None = None
        self._progress = ("Starting", 0, 0)
        self._began = time.monotonic()
        self._is_stopping = False
        self._workers = ExitStack()
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._run, args=[work], name="melodyhmm-teaching", daemon=True)
        self._thread.start()

    def require_ended(self) -> None:
        if self._state == "running":
            raise Conflict("teaching is under way; wait for it to end, or stop it")

    def status(self) -> dict[str, Any]:
        """Say whether the job is ``running``, ``done``, ``stopped`` or ``failed``, and how far it has come."""
        if self._state != "running":
            return {"state": self._state, "error": self._error}
        stage, done, total = self._progress
        seconds = round(time.monotonic() - self._began, 1)
        return {"state": "running", "stage": stage, "done": done, "total": total, "seconds": seconds}

    def stop(self, patience: float) -> None:
        """Tell the job to stop, and wait up to ``patience`` seconds for it to end."""
        with self._lock:
            self._is_stopping = True
            self._workers.close()
        self._thread.join(patience)

    def _run(self, work: Callable[[Workspace], None]) -> None:
        """Do the work, close the workers, and only then say how it ended."""
        state = "failed"
        try:
            with self._collection.working():
                work(self._own_workspace())
            state = "done"
        except Exception as error:
            if self._is_stopping:  # closed workers refuse their tasks in several ways
                state = "stopped"
            elif isinstance(error, InputError):
                self._error = str(error)
            else:
                self._error = "teaching stopped unexpectedly; the terminal says why"
                logger.exception("teaching failed")
        finally:
            with self._lock:
                self._workers.close()
            self._state = state

    def _own_workspace(self) -> Workspace:
        config = self._collection.setup.config
        with self._lock:
            if self._is_stopping:
                raise InputError("stopped")
            starting = build(config, "executor").start(value(config, "workers"), self._note_progress)
            pool = self._workers.enter_context(starting)
        return replace(self._collection.workspace, pool=pool, memo=Memo())

    def _note_progress(self, stage: str, done: int, total: int) -> None:
        self._progress = (stage, done, total)
