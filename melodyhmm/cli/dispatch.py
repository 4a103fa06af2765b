"""From a request to its command. Usage is checked here, before torch is imported, so that mistakes show at once."""

import importlib
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig, OmegaConf

from melodyhmm.cli.arguments import Request
from melodyhmm.cli.terminal import emit, logging_to_terminal
from melodyhmm.config import as_override, compose, value
from melodyhmm.errors import InputError, suggestion
from melodyhmm.io.files import check_writable, expand


class Usage(NamedTuple):
    required: tuple[str, ...]
    formats: tuple[str, ...] = ()


USAGE = {
    "search": Usage(("query", "collection"), ("table", "json", "csv", "audacity", "html")),
    "index": Usage(("collection",)),
    "train": Usage(("examples", "output"), ("table", "json")),
    "classify": Usage(("classifier", "clips"), ("table", "json", "csv")),
    "evaluate": Usage(("set",), ("table", "json", "csv")),
    "serve": Usage(("collection",)),
}


def dispatch(request: Request) -> None:
    with logging_to_terminal():
        if request.multirun:
            from melodyhmm.cli.multirun import sweep

            sweep(request)
            return
        overrides = [key if text is None else as_override(key, text) for key, text in request.settings]
        config = compose(request.command, overrides, request.config_dir)
        if request.show_config:
            emit(OmegaConf.to_yaml(config), None)
        else:
            run_command(request.command, config)


def check_usage(command: str, config: DictConfig) -> None:
    required, formats = USAGE[command]
    for key in required:
        if value(config, key) is None:
            raise InputError(f"{key}= is missing; see --help")
    if formats and (chosen := str(value(config, "format"))) not in formats:
        raise InputError(f"format: {command} has no format '{chosen}'{suggestion(chosen, formats)}")
    if "output" in config and (output := value(config, "output")):
        check_writable(expand(output))
        _protect_inputs(expand(output), [expand(value(config, key)) for key in required if key != "output"])


def _protect_inputs(output: Path, inputs: list[Path]) -> None:
    if not output.is_file():
        return
    for path in inputs:
        inside = output.resolve().is_relative_to(path.resolve()) if len(str(path)) < 255 else False
        if inside and (output.resolve() == path.resolve() or _is_media(output)):
            raise InputError(f"output: {output} is one of the inputs, and would be overwritten")


def _is_media(path: Path) -> bool:
    from melodyhmm.io.folders import is_wanted

    return is_wanted(path, ())


def run_command(command: str, config: DictConfig) -> None:
    check_usage(command, config)
    with _quitting_at_once():
        commands = importlib.import_module("melodyhmm.cli.commands")
    getattr(commands, command)(config)


@contextmanager
def _quitting_at_once() -> Iterator[None]:
    """Compiled libraries turn an interrupt during their import into other errors, and there is nothing to tidy yet."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
