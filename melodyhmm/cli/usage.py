"""What each command requires. This is checked before torch is imported, so that mistakes show at once."""

import os
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from melodyhmm.config import value
from melodyhmm.errors import FileError, InputError, printable, suggestion
from melodyhmm.io.files import check_can_hold, check_writable, expand
from melodyhmm.io.labels.exports import holds_work


class Usage(NamedTuple):
    required: tuple[str, ...]
    formats: tuple[str, ...] = ()


FOR_EACH_RECORDING = ("audacity", "sonic", "textgrid", "eaf")
_TRUTH_FILES = ("truth.csv", "families.csv", "prototype.txt", "melodyhmm-marks.json")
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
    """Refuse a missing key, an unknown format, and an output that cannot or must not be written."""
    required, formats = USAGE[command]
    for key in required:
        if value(config, key) is None:
            raise InputError(f"{key}= is missing; see --help")
    if formats and (chosen := str(value(config, "format"))) not in formats:
        raise InputError(f"format: {command} has no format '{chosen}'{suggestion(chosen, formats)}")
    may_overwrite(config)  # which checks it
    if "output" in config and is_folder_output(config):
        check_can_hold(value(config, "output"))
    elif "output" in config and (output := value(config, "output")):
        if output.endswith(("/", os.sep)) and set(FOR_EACH_RECORDING) <= set(formats):
            raise InputError(f"output: a folder takes a file for each recording, as {', '.join(FOR_EACH_RECORDING)}")
        check_writable(expand(output))
        _protect_inputs(expand(output), command, config)
        protect_labels(config)


def is_folder_output(config: DictConfig) -> bool:
    output = (value(config, "output") or "") if config.format in FOR_EACH_RECORDING else ""
    return bool(output) and (output.endswith(("/", os.sep)) or os.path.isdir(expand(output)))  # noqa: PTH112 (Path's can raise)


def may_overwrite(config: DictConfig) -> bool:
    overwrite = config.get("overwrite")  # users' copies of older configs lack it
    if not isinstance(overwrite, bool | None):
        raise InputError(f"overwrite must be true or false, not {overwrite!r}")
    return bool(overwrite)


def protect_labels(config: DictConfig) -> None:
    """Refuse to put labels in the place of any file, or anything in the place of labels, unless we wrote that file."""
    output = expand(value(config, "output"))
    if may_overwrite(config) or not holds_work(output):
        return
    if config.format in FOR_EACH_RECORDING or _is_truth(output):
        problem = "it may be somebody's labels, since it is not as melodyhmm wrote it"
        raise FileError(output, f"{problem}; choose another output=, or give overwrite=true")


def _protect_inputs(output: Path, command: str, config: DictConfig) -> None:
    """What a command reads is never its output, even with ``overwrite=true``."""
    if not output.is_file():
        return
    reads_labels = command in ("train", "evaluate")
    target = output.resolve()
    for key in (*USAGE[command].required, "labels", "background"):
        given = value(config, key) if key != "output" and key in config else None
        if given is None or len(given) >= 255:  # typed notes can be too long for a path
            continue
        path = expand(given).resolve()
        is_inside = target.is_relative_to(path)
        is_near = is_inside or (path.is_file() and target.parent == path.parent)  # as one recording's labels are
        if target == path or (is_inside and _is_media(output)) or (is_near and reads_labels and _is_truth(output)):
            raise InputError(f"output: {printable(str(output))} is one of the inputs, and would be overwritten")


# These two import NumPy and PyAV, which only a command that would replace a file has to wait for.
def _is_truth(path: Path) -> bool:
    from melodyhmm.io.labels.telling import is_label_file

    return path.name.lower() in _TRUTH_FILES or is_label_file(path)


def _is_media(path: Path) -> bool:
    from melodyhmm.io.folders import is_wanted

    return is_wanted(path, ())
