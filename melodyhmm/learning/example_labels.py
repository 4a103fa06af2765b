"""Cutting a recording's labels into clips, and warning of the labels that cannot be used."""

import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, printable
from melodyhmm.io.labels.label import Label, stretches
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.learning.clips import SILENT, Clip, are_silent, leading_clip
from melodyhmm.learning.example_records import LabelledSpan
from melodyhmm.store.recordings import Recording

_PAUSE = re.compile(r"[-_#.]+|<p:>|[<(\[]?(sil|silence|silent|sp|pau|pause|rest|eps)[])>]?", re.IGNORECASE)
_SLACK_SECONDS = 0.05  # by which a label may pass the next one's start, or the recording's end, without a word
logger = logging.getLogger(__name__)


class CutLabel(NamedTuple):
    """A label with its clip, or with the reason why it has none."""

    label: Label
    clip: Clip | None
    problem: str = ""

    @property
    def lacks_pitch(self) -> bool:
        """Whether the label is silent, or has sound with hardly any pitch."""
        if self.clip is None:
            return self.problem == SILENT
        return not self.clip.is_pitched


def performance_of(recording: Path) -> Path:
    """Return a recording's path without its suffix, which is the same for a recording and its pitch track."""
    return recording.with_name(stem_of(recording))


def usable_labels(labels: list[Label]) -> list[Label]:
    """Keep the labels that have a text and a length. Warn of the others, and of those that overlap."""
    usable = stretches(labels)
    latest = None  # of those so far, the one that ends last
    for label in sorted(usable, key=lambda label: (label.start, label.end)):
        if latest and latest.end - label.start > _SLACK_SECONDS:
            problem = f"the label overlaps that of line {latest.line}; where they overlap, this one counts"
            logger.warning("%s", label.error(problem))
        if latest is None or label.end > latest.end:
            latest = label
    return usable


def cut_labels(recording: Recording, labels: list[Label]) -> list[CutLabel]:
    """Cut a clip for each of a recording's labels, unless it is silent, too long, or mostly past the end."""
    cuts = [_cut_label(recording, label) for label in labels]
    clips = {number: cut.clip for number, cut in enumerate(cuts) if cut.clip is not None}
    for number, is_silent in zip(clips, are_silent(list(clips.values())), strict=True):
        if is_silent:
            cuts[number] = CutLabel(labels[number], None, SILENT)
    return cuts


def _cut_label(recording: Recording, label: Label) -> CutLabel:
    ending = f"the recording ends at {recording.seconds:.1f} s"
    if (label.start + label.end) / 2 > recording.seconds:
        return CutLabel(label, None, ending)
    if label.end > recording.seconds + _SLACK_SECONDS:
        logger.warning("%s", label.error(f"{ending}, so the label is cut short there"))
    try:
        clip = leading_clip(recording, label.start, min(label.end, recording.seconds))
    except FileError as error:
        return CutLabel(label, None, error.reason)
    return CutLabel(label, clip._replace(group=performance_of(Path(recording.name))))


def is_pause(text: str, cuts: Sequence[CutLabel]) -> bool:
    """Check whether the labels with one text stand for pauses, as aligners write them, and warn if they do.

    In a real recording a pause is the noise of the room, which only its name tells from a breath or a click. So for a
    usual name of a pause, it is enough that half of its labels have no pitch. Any other must be silent throughout.
    """
    if _PAUSE.fullmatch(text):
        count = sum(cut.lacks_pitch for cut in cuts)
        is_enough = 2 * count >= len(cuts) or all(cut.clip is None for cut in cuts)
        evidence = "have no pitch"
    else:
        count = sum(cut.problem == SILENT for cut in cuts)
        is_enough = all(cut.clip is None for cut in cuts)
        evidence = f"are {SILENT}"
    if not (count and is_enough):
        return False
    message = "'%s' is taken as a pause, and not as a class: %d of its %d labels %s"
    logger.warning(message, printable(text), count, len(cuts), evidence)
    return True


def wrong_spans(recording: Recording, marks: list[Label], classes: Collection[str]) -> list[LabelledSpan]:
    """Return the wrong marks that name one of the ``classes``, cut to fit the recording and in order of time."""
    spans = [
        LabelledSpan(mark.text, mark.start, min(mark.end, recording.seconds))
        for mark in stretches(marks)
        if mark.text in classes and mark.start < recording.seconds
    ]
    return sorted(spans, key=lambda span: span.start)
