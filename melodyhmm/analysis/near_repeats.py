"""Find the repeats that follow so closely that the windows of ``repeats`` cannot see them, as a short riff's turns do.

A window is never aligned with its own notes, so it misses a copy that lies within it. Here each note is simply compared
with the one that comes a few notes later. That distance is the *lag*.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.notes import SHORTEST_GAP_SECONDS
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.repeats import Repeats
from melodyhmm.analysis.tuning import DISCOVERY


def with_near_repeats(lines: Lines, repeats: Repeats) -> Repeats:
    """Add to a line's ``repeats`` those whose lag is under a window, each from both of its sides."""
    heres = []
    theres = []
    for lag in range(1, min(DISCOVERY.window_notes, len(lines))):
        for first, last in _copied_stretches(lines, lag):
            earlier = np.arange(first, last)
            heres += [earlier, earlier + lag]
            theres += [earlier + lag, earlier]

    # Each pair earns its note's whole reward, but for a repeat's first, as in any alignment.
    gains = [np.r_[0, lines.rewards[notes[1:]]] for notes in heres]
    new_edges = repeats.edges[-1] + np.cumsum([len(notes) for notes in heres], dtype=np.int64)
    return Repeats(
        edges=np.concatenate((repeats.edges, new_edges)),
        here=np.concatenate((repeats.here, *heres)),
        there=np.concatenate((repeats.there, *theres)),
        gains=np.concatenate((repeats.gains, *gains)),
    )


def _copied_stretches(lines: Lines, lag: int) -> NDArray:
    """Find the stretches that come again ``lag`` notes later, at the same pitches and in the same rhythm.

    Returns:
        ``[stretches, 2]``. Each one's first note and the note after its last. Each has at least ``fewest_notes``.
    """
    starts, _, pitches = lines.line.notes
    parts = lines.line.parts
    is_same_pitch = np.abs(pitches[lag:] - pitches[:-lag]) < DISCOVERY.same_pitch
    is_copied = is_same_pitch & (parts[lag:] == parts[:-lag])

    # These have an item for each step from a note to the next.
    log_gaps = np.log(np.diff(starts).clip(min=SHORTEST_GAP_SECONDS))
    is_same_gap = np.abs(log_gaps[lag:] - log_gaps[:-lag]) < DISCOVERY.same_gap
    is_step_copied = is_copied[:-1] & is_copied[1:] & is_same_gap

    changes = np.flatnonzero(np.diff(is_step_copied, prepend=False, append=False))
    firsts = changes[::2]
    lasts = changes[1::2] + 1  # a stretch has one note more than it has steps
    return np.column_stack((firsts, lasts))[lasts - firsts >= DISCOVERY.fewest_notes]
