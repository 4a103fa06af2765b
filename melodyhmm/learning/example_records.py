"""The records of a classifier's examples, and the settings that say how a folder of them is read.

A *clip* is one example of a class. A recording may be labelled in part only, so each moment of it is one of three
things: inside a label, known to be none of the classes, or unknown.
"""

from dataclasses import dataclass
from typing import NamedTuple

from melodyhmm.errors import InputError, require_number, suggestion
from melodyhmm.learning.clips import Clip
from melodyhmm.melody import Melody
from melodyhmm.store.recordings import Recording

_MEANINGS_OF_UNLABELLED = ("auto", "none", "unknown")


@dataclass(frozen=True)
class Layout:
    """The keys of ``train`` that say where the examples are, and how to take them.

    Attributes:
        labels: A folder of label files or of marks.
        tier: The tier or column that has the labels, in files with several.
        background: A folder of music that is none of the classes.
        unlabelled: What the rest of a labelled recording is: ``none`` of the classes, or ``unknown``. ``auto`` is
            ``unknown`` for marks, and ``none`` for label files.
        labels_a_class: The most examples of each class to keep, as for a learning curve. ``None`` keeps them all.
    """

    labels: str | None = None
    tier: str | None = None
    background: str | None = None
    unlabelled: str = "auto"
    labels_a_class: int | None = None

    def __post_init__(self) -> None:
        if self.unlabelled not in _MEANINGS_OF_UNLABELLED:
            hint = suggestion(str(self.unlabelled), _MEANINGS_OF_UNLABELLED)
            raise InputError(f"unlabelled cannot be {self.unlabelled!r}{hint}")
        if self.labels_a_class is not None:
            require_number("labels_a_class", self.labels_a_class, 1, 1_000_000, whole=True)


class LabelledSpan(NamedTuple):
    """A stretch of a recording, in seconds, and the name of a class."""

    label: str
    start: float
    end: float


class Labelled(NamedTuple):
    """A recording, and what is known about it, which may be nothing.

    Attributes:
        recording: The recording, with its features ready.
        labels: The stretches that are of a class, in order of time. Each is also among that class's clips.
        wrong: The stretches that are not of the class that they name, in order of time. They may be of any other.
        complete: The starts and ends, in seconds, of the stretches in which all unlabelled time is none of the
            classes. Elsewhere, unlabelled time is unknown.
    """

    recording: Recording
    labels: list[LabelledSpan]
    wrong: list[LabelledSpan]
    complete: list[tuple[float, float]]


class Examples(NamedTuple):
    """Everything that a classifier learns from.

    Attributes:
        clips: Each class's clips, with those that were cut from the recordings. The classes are in sorted order. A
            clip has sound, but it may have no pitch.
        prototypes: The notes of the classes for which the user has written them.
        recordings: Every recording that is not a clip or background, whether it has labels or not.
        background: The recordings that are none of the classes.
    """

    clips: dict[str, list[Clip]]
    prototypes: dict[str, Melody]
    recordings: list[Labelled]
    background: list[Recording]

    @property
    def dynamics(self) -> bool:
        """Whether any clip has loudness, as pitch tracks and MIDI do not."""
        return any(clip.has_loudness for clips in self.clips.values() for clip in clips)

    @property
    def labelled_seconds(self) -> float:
        """The length of the stretches that are completely labelled."""
        return sum(end - start for labelled in self.recordings for start, end in labelled.complete)

    def with_only(self, clips: dict[str, list[Clip]]) -> "Examples":
        """Keep only some of the clips, and only the labels that those were cut from.

        If any label goes, no recording counts as complete, so that the figures whose labels have gone are not taught as
        none of the classes.
        """
        kept = {(clip.name, label, clip.start, clip.end) for label, members in clips.items() for clip in members}
        recordings = []
        has_lost_labels = False
        for labelled in self.recordings:
            labels = [span for span in labelled.labels if (labelled.recording.name, *span) in kept]
            has_lost_labels |= len(labels) < len(labelled.labels)
            recordings.append(labelled._replace(labels=labels, complete=[]))
        return self._replace(clips=clips, recordings=recordings if has_lost_labels else self.recordings)
