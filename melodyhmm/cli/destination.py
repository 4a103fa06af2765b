"""Where a command's result is to go, and in which format. Usage checks need this, so it does not import torch."""

import os
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from melodyhmm.config import value
from melodyhmm.errors import FileError, InputError
from melodyhmm.io.files import expand
from melodyhmm.io.labels.exports import holds_work

EDITOR_FORMATS = ("audacity", "sonic", "textgrid", "eaf")  # the keys of `output.annotations.EDITORS`
FILE_FORMATS = (*EDITOR_FORMATS, "midi", "f0")  # in these, each recording can have a file of its own
_NOTE_FORMATS = {".mid": "midi", ".midi": "midi", ".f0.csv": "f0"}  # by the end of a file's name
_TRUTH_FILES = ("truth.csv", "families.csv", "prototype.txt", "melodyhmm-marks.json")


class Destination(NamedTuple):
    """How and where a result is to be written. The default is a table on standard output.

    Attributes:
        format: a value of ``format=``.
        output: a file or a folder as it was typed, or ``None`` for standard output.
        overwrite: whether a file that may be somebody's labels may be replaced.
        collection: for one of ``FILE_FORMATS``, the collection. A folder of label files copies its subfolders.
    """

    format: str = "table"
    output: str | None = None
    overwrite: bool = False
    collection: str | None = None

    @classmethod
    def of(cls, config: DictConfig) -> "Destination":
        """Read the destination from a config. Not every command has these keys."""
        overwrite = config.get("overwrite")  # users' copies of older configs lack it
        if not isinstance(overwrite, bool | None):
            raise InputError(f"overwrite must be true or false, not {overwrite!r}")
        format = config.get("format", "table")
        output = value(config, "output") if "output" in config else None
        collection = value(config, "collection") if format in FILE_FORMATS else None
        return cls(format, output, bool(overwrite), collection)

    @property
    def ends_in_slash(self) -> bool:
        """Whether the output was typed as a folder, which need not exist yet."""
        return self.output is not None and self.output.endswith(("/", os.sep))

    @property
    def is_folder(self) -> bool:
        """Whether each recording is to get a file of its own, in the folder ``output``."""
        if self.output is None or self.format not in FILE_FORMATS:
            return False
        return self.ends_in_slash or os.path.isdir(expand(self.output))  # noqa: PTH112 (Path's can raise)

    def protect_labels(self) -> None:
        """Raise ``FileError`` if writing the output could destroy somebody's labels.

        In ``FILE_FORMATS``, any file that melodyhmm did not write, or that was changed since, is protected. In other
        formats, such a file is protected only if it holds labels or other truth, or is named as MIDI or a pitch track.
        ``overwrite`` lifts both rules.
        """
        if self.output is None or self.overwrite:
            return
        path = expand(self.output)
        if holds_work(path) and (self.format in FILE_FORMATS or note_format_of(path) or holds_truth(path)):
            what = "work" if note_format_of(path) else "labels"
            problem = f"it may be somebody's {what}, since it is not as melodyhmm wrote it"
            raise FileError(path, f"{problem}; choose another output=, or give overwrite=true")


def note_format_of(path: Path) -> str | None:
    """Return ``midi`` or ``f0`` if a file is named as one of those is."""
    return next((format for end, format in _NOTE_FORMATS.items() if path.name.lower().endswith(end)), None)


def holds_truth(path: Path) -> bool:
    """Check whether a file is ground truth for training or evaluation: labels, or one of ``_TRUTH_FILES``."""
    # This imports NumPy, which only a command that would replace a file has to wait for.
    from melodyhmm.io.labels.telling import is_label_file

    return path.name.lower() in _TRUTH_FILES or is_label_file(path)
