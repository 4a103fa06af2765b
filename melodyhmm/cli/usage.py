"""What each command requires. This is checked before torch is imported, so that mistakes show at once."""

from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from melodyhmm.cli.destination import EDITOR_FORMATS, FILE_FORMATS, Destination, holds_truth, note_format_of
from melodyhmm.config import value
from melodyhmm.errors import InputError, printable, suggestion
from melodyhmm.io.files import check_can_hold, check_writable, expand


class Usage(NamedTuple):
    """The keys that a command cannot do without, and the formats in which it can write its result, if it has one."""

    required: tuple[str, ...]
    formats: tuple[str, ...] = ()


# The formats are those of `output.formats.WRITERS`, which needs torch. A test holds the two equal.
_PLAIN_FORMATS = ("table", "json", "csv")
_SPAN_FORMATS = (*_PLAIN_FORMATS, "html", *EDITOR_FORMATS)
USAGE = {
    "search": Usage(("query", "collection"), (*_SPAN_FORMATS, "notes")),
    "label": Usage(("query", "collection"), _SPAN_FORMATS),
    "discover": Usage(("collection",), _SPAN_FORMATS),
    "relate": Usage(("collection",), _PLAIN_FORMATS),
    "transcribe": Usage(("collection",), (*_SPAN_FORMATS, "midi", "f0")),
    "measure": Usage(("collection",), (*_PLAIN_FORMATS, "html")),
    "index": Usage(()),
    "train": Usage(("examples", "output"), ("table", "json", "html")),
    "classify": Usage(("classifier", "clips"), _PLAIN_FORMATS),
    "evaluate": Usage(("set",), _PLAIN_FORMATS),
    "compare": Usage(("baseline", "run"), _PLAIN_FORMATS),
    "check": Usage(()),
    "serve": Usage(("collection",)),
}
_LONGEST_NAME = 255  # characters; longer typed notes would make the system refuse them as a path


def check_usage(command: str, config: DictConfig) -> None:
    """Refuse a missing key, an unknown format, and an output that cannot or must not be written."""
    usage = USAGE[command]
    for key in usage.required:
        if value(config, key) is None:
            raise InputError(f"{key}= is missing; see --help")
    if usage.formats:
        chosen = str(value(config, "format"))
        if chosen not in usage.formats:
            raise InputError(f"format: {command} has no format '{chosen}'{suggestion(chosen, usage.formats)}")
    if command == "measure" and config.format == "html" and config.per != "recording":
        raise InputError("format: html draws recordings' scales; for notes or labels, choose table, json or csv")
    _check_output(command, config)


def _check_output(command: str, config: DictConfig) -> None:
    """Refuse an output that cannot be written, or that would replace an input or somebody's labels."""
    destination = Destination.of(config)
    if destination.output is None:
        if destination.format == "midi":
            raise InputError("format=midi is not text, so it needs output=FILE.mid or output=FOLDER/")
        return
    if destination.is_folder:
        check_can_hold(destination.output)
        return
    folder_formats = [format for format in FILE_FORMATS if format in USAGE[command].formats]
    if destination.ends_in_slash and folder_formats:
        raise InputError(f"output: a folder takes a file for each recording, as {', '.join(folder_formats)}")
    output = expand(destination.output)
    named_format = note_format_of(output)
    if named_format in USAGE[command].formats and named_format != destination.format:
        raise InputError(f"output: {printable(output.name)} is named for format={named_format}; give that too")
    check_writable(output)
    _protect_inputs(output, command, config)
    destination.protect_labels()


def _protect_inputs(output: Path, command: str, config: DictConfig) -> None:
    """Refuse an output that the command would read. Even ``overwrite=true`` does not allow that."""
    if not output.is_file():
        return
    reads_labels = command in ("train", "evaluate", "measure")
    for key in (*USAGE[command].required, "labels", "background", "transcriber"):
        if key == "output" or key not in config:
            continue
        given = value(config, key)
        if given is None or len(given) >= _LONGEST_NAME:
            continue
        if _is_read_with(output, expand(given).resolve(), reads_labels):
            raise InputError(f"output: {printable(str(output))} is one of the inputs, and would be overwritten")


def _is_read_with(file: Path, given: Path, reads_labels: bool) -> bool:
    """Check whether a command would read ``file`` when one of its inputs is the resolved path ``given``.

    It would if the file is that input, or is music inside it. A command that ``reads_labels`` also reads the label and
    truth files inside that folder, or beside that recording.
    """
    real_file = file.resolve()
    if real_file == given:
        return True
    is_inside = real_file.is_relative_to(given)
    if is_inside and _is_media(file):
        return True
    is_beside = given.is_file() and real_file.parent == given.parent  # as one recording's labels are
    return reads_labels and (is_inside or is_beside) and holds_truth(file)


def _is_media(path: Path) -> bool:
    """Check whether a collection would take a file for a recording or a piece of notes."""
    # This imports NumPy and PyAV, which only a command that would replace a file has to wait for.
    from melodyhmm.io.folders import is_wanted

    return is_wanted(path, ())
