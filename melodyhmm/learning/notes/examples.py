"""Read recordings with note labels, from which a transcriber is taught."""

import logging
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from melodyhmm.errors import FileError, printable
from melodyhmm.features.bands import FRAME_SECONDS
from melodyhmm.features.notes.transcriber import Performance, cue_windows
from melodyhmm.features.parts import AudioPart
from melodyhmm.io.files import expand
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.notes import notes_in
from melodyhmm.io.pitch_tracks import is_pitch_track
from melodyhmm.io.voices import Voice
from melodyhmm.learning.notes.batches import LabelledTake
from melodyhmm.store.listing import Listing

_MARGIN_SECONDS = 0.2  # before the first label and after the last, which are taken as a rest
logger = logging.getLogger(__name__)


class NoteExample(NamedTuple):
    """A recording, and its true notes, which do not overlap."""

    performance: Performance
    notes: Voice

    @property
    def span(self) -> tuple[float, float]:
        """The seconds between which every note is taken to be labelled. What lies outside them is unknown."""
        return max(0.0, self.notes.starts[0] - _MARGIN_SECONDS), self.notes.ends[-1] + _MARGIN_SECONDS

    def take(self) -> LabelledTake:
        """Read the cues of the labelled span."""
        first, last = (round(seconds / FRAME_SECONDS) for seconds in self.span)
        up_to_last = self.performance._replace(seconds=min(self.performance.seconds, self.span[1]))
        cues = np.concatenate([window[kept] for window, kept in cue_windows(up_to_last)])
        origin = first * FRAME_SECONDS
        return LabelledTake(cues[first : last + 1], self.notes.starts - origin, self.notes.ends - origin)


def read_examples(root: Path, listing: Listing, folder: Path | None, tier: str | None) -> list[NoteExample]:
    """Pair the recordings that were found at ``root`` with their labels, which lie beside them or in ``folder``.

    Raises:
        FileError: If a label is no pitch or lies beyond its recording, or if no recording has notes.
    """
    by_path = {expand(recording.name): recording for recording in listing.recordings if not recording.midi}
    files = find_labels(root, list(by_path), folder, tier)
    examples = []
    used = set()
    # A recording comes before its own pitch track, which shares its labels and is then left out.
    for path in sorted(by_path, key=is_pitch_track):
        recording = by_path[path]
        if path in files and files[path].path in used:
            continue
        notes = notes_in(files[path].labels if path in files else ())
        if not len(notes.starts):
            logger.warning("left out %s: it has no note labels", printable(recording.name))
            continue
        if notes.starts[-1] >= recording.seconds:
            problem = f"a note starts at {notes.starts[-1]:g} s, and {path.name} lasts only {recording.seconds:.1f} s"
            raise FileError(files[path].path, problem)
        if (np.diff(notes.starts) < FRAME_SECONDS / 2).any():
            first = notes.starts[np.diff(notes.starts).argmin()]
            raise FileError(files[path].path, f"two notes start at {first:g} s; label only the leading voice")
        used.add(files[path].path)
        next_starts = np.r_[notes.starts[1:], recording.seconds]
        part = cast(AudioPart, recording.parts()[0])
        one_at_a_time = notes._replace(ends=np.minimum(notes.ends, next_starts))
        examples.append(NoteExample(part.performance(recording.source), one_at_a_time))
    if not examples:
        raise FileError(root, "no recording has note labels; each needs a label file whose texts are pitches, as in E4")
    return examples
