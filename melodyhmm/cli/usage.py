"""What each command requires. This is checked before torch is imported, so that mistakes show at once."""

import os
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from melodyhmm.config import value
from melodyhmm.errors import InputError, suggestion
from melodyhmm.io.files import check_can_hold, check_writable, expand


class Usage(NamedTuple):
    required: tuple[str, ...]
    formats: tuple[str, ...] = ()


FOR_EACH_RECORDING = ("audacity", "sonic", "textgrid", "eaf")
_OF_STRETCHES = ("table", "json", "csv", "html", *FOR_EACH_RECORDING)
USAGE = {
    "search": Usage(("query", "collection"), (*_OF_STRETCHES, "notes")),
    "label": Usage(("query", "collection"), _OF_STRETCHES),
    "discover": Usage(("collection",), _OF_STRETCHES),
    "relate": Usage(("collection",), ("table", "json", "csv")),
    "index": Usage(()),
    "train": Usage(("examples", "output"), ("table", "json", "html")),
    "classify": Usage(("classifier", "clips"), ("table", "json", "csv")),
    "evaluate": Usage(("set",), ("table", "json", "csv")),
    "compare": Usage(("baseline", "run"), ("table", "json", "csv")),
    "check": Usage(()),
    "serve": Usage(("collection",)),
}


def check_usage(command: str, config: DictConfig) -> None:
    required, formats = USAGE[command]
    for key in required:
        if value(config, key) is None:
            raise InputError(f"{key}= is missing; see --help")
    if formats and (chosen := str(value(config, "format"))) not in formats:
        raise InputError(f"format: {command} has no format '{chosen}'{suggestion(chosen, formats)}")
    if "output" in config and is_folder_output(config):
        check_can_hold(value(config, "output"))
    elif "output" in config and (output := value(config, "output")):
        if output.endswith(("/", os.sep)) and set(FOR_EACH_RECORDING) <= set(formats):
            raise InputError(f"output: a folder takes a file for each recording, as {', '.join(FOR_EACH_RECORDING)}")
        check_writable(expand(output))
        _protect_inputs(expand(output), [expand(value(config, key)) for key in required if key != "output"])


def is_folder_output(config: DictConfig) -> bool:
    output = (value(config, "output") or "") if config.format in FOR_EACH_RECORDING else ""
    return bool(output) and (output.endswith(("/", os.sep)) or os.path.isdir(expand(output)))  # noqa: PTH112 (Path's can raise)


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
