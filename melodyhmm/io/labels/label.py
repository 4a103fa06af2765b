"""The records that every reader of label files returns, and the choice among a file's tiers.

A tier is one named row of labels along the time axis, as Praat and ELAN show them. A label is a stretch if it has a
length, and a point if it does not. Its text names its class: labels with the same text are examples of one thing.
"""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, printable, suggestion

# The byte order mark and the marks that embed a direction of writing come along with pasted text.
_INVISIBLE = re.compile("[\ufeff\u202a-\u202e\u2066-\u2069]")
_BREAKS = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]+")
_EXPORTED_TIERS = ("hits", "labels", "patterns")
logger = logging.getLogger(__name__)


class Label(NamedTuple):
    """A stretch of a recording with its text, or a point if it ends where it starts.

    This is not a ``spans.Span``, because a label file does not say which recording it is of. A label knows where it
    was written instead, so that an error can name the line.
    """

    path: Path  # of the label file
    line: int
    start: float  # seconds
    end: float
    text: str  # normalised by `class_name`

    def error(self, problem: str) -> FileError:
        """Make an error that names this label's file and line."""
        return FileError(self.path, f"line {self.line}: {problem}")


class Tier(NamedTuple):
    """The labels of one tier of an editor, or of one column of a table."""

    name: str | None  # `None` in a file that has no tiers to choose from
    labels: list[Label]

    @property
    def has_stretches(self) -> bool:
        """Whether any label has both a text and a length."""
        return any(label.text and label.end > label.start for label in self.labels)


class LabelFile(NamedTuple):
    """A recording's labels, and the file that they came from.

    Attributes:
        path: The label file, or the first of the recording's files of marks.
        labels: The labels, or the right marks.
        wrong: The marks that say that a stretch is not of the class that they name.
        is_marks: Whether ``path`` is a file of marks, which need not cover all of a recording's figures.
        complete: The starts and ends, in seconds, of the stretches that a person has called completely marked.
    """

    path: Path
    labels: list[Label]
    wrong: Sequence[Label] = ()
    is_marks: bool = False
    complete: Sequence[tuple[float, float]] = ()

    @property
    def lacks_right_marks(self) -> bool:
        """Whether there are marks, of which none is right. Unlike an empty label file, that leaves figures possible."""
        return self.is_marks and not self.labels


class NotLabels(FileError):
    """Raised for a file that has times but does not seem to be labels. The caller may skip the file and go on."""


def class_name(text: str) -> str:
    """Normalise the text of a label, or any other name, so that names which look the same compare equal.

    macOS and some editors store accents apart from their letters, and pasted text brings invisible characters. So
    accents are composed (NFC), those characters are dropped, line breaks and control characters become spaces, and the
    ends are stripped.
    """
    visible = _INVISIBLE.sub("", text)
    return unicodedata.normalize("NFC", _BREAKS.sub(" ", visible)).strip()


def choose_tier(path: Path, tiers: Sequence[Tier], wanted: str | None) -> Tier:
    """Return the tier whose name or number, from 1, is ``wanted``; or with none wanted, the only one with labels."""
    if wanted is None:
        return _only_tier(path, tiers)
    numbers = [number for number, tier in enumerate(tiers, 1) if tier.name == class_name(wanted)]
    if len(numbers) > 1:
        choices = " or ".join(f"tier={number}" for number in numbers)
        raise FileError(path, f"{len(numbers)} tiers are named '{wanted}'; choose by number, with {choices}")
    if numbers:
        return tiers[numbers[0] - 1]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(tiers):
        return tiers[int(wanted) - 1]
    hint = suggestion(wanted, (str(tier.name) for tier in tiers), list_all=bool(tiers))
    raise FileError(path, f"it has no tier named '{printable(wanted)}'{hint}")


def _only_tier(path: Path, tiers: Sequence[Tier]) -> Tier:
    """Choose the labels of a file when the user has named no tier.

    That is the one tier with stretches. Several such tiers raise ``FileError``, unless they are those of one of our own
    exports, which are joined. If no tier has stretches, all are joined.
    """
    filled = [tier for tier in tiers if tier.has_stretches]
    chosen = filled or tiers
    names = [str(tier.name) for tier in chosen]
    if len(filled) > 1 and not _are_tiers_of_an_export(names):
        by_number = "; a tier's number, from 1, will do too" if len(set(names)) < len(names) else ""
        raise FileError(path, f"it has several tiers; choose with tier= from {', '.join(names)}{by_number}")
    labels = [label for tier in chosen for label in tier.labels]
    return Tier(names[0] if names else "", labels)


def _are_tiers_of_an_export(names: list[str]) -> bool:
    """Check whether tiers are named as ours are: "hits", "hits 2" and so on.

    Our exports put labels that overlap on further tiers, which are one tier in all but name.
    """
    first = names[0]
    series = [f"{first} {number}" for number in range(2, len(names) + 1)]
    return first in _EXPORTED_TIERS and names[1:] == series


def stretches(labels: Iterable[Label]) -> list[Label]:
    """Keep the labels that have a text and a length and end after 0 s, and warn of each of the others.

    A label that starts before 0 is cut short there, with a warning. One that ends before it starts raises
    ``FileError``.
    """
    kept = []
    for label in labels:
        if label.end < label.start:
            raise label.error(f"the end, {label.end:g}, is not after the start, {label.start:g}")
        if label.end == label.start:
            logger.warning("left out %s", label.error("the label marks a point, and not a stretch"))
        elif not label.text:
            logger.warning("left out %s", label.error("the label has no text to name its class"))
        elif label.end <= 0:
            logger.warning("left out %s", label.error(f"it ends at {label.end:g} s, before the recording starts"))
        elif label.start < 0:
            logger.warning("%s", label.error(f"it starts at {label.start:g} s, so the label is cut short at 0"))
            kept.append(label._replace(start=0.0))
        else:
            kept.append(label)
    return kept
