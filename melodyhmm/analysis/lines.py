"""Lay a collection's leading notes end to end, and measure how surprising each note is and where phrases part.

A *part* is a recording, or one track of a piece. The notes are aligned with themselves by ``align.drift``, which calls
a stretch that is looked for the *pattern*, and the notes that are searched the *reference*.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.align.drift.sequences import Reference
from melodyhmm.align.notes import LONGEST_STRIDE, SHORTEST_GAP_SECONDS, Accuracy, NoteLine, line_of
from melodyhmm.align.windows import windows
from melodyhmm.analysis.tuning import DISCOVERY
from melodyhmm.errors import InputError
from melodyhmm.features.notes.repairs import foreground, without_octave_slips, without_repeats
from melodyhmm.features.notes.transcriber import transcribe
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.io.voices import Voice, end_to_end
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import how_many_fit

MOST_NOTES = 200_000  # the limit on a collection, since every note is compared with every other
_SAME_NOTE = 0.5  # semitones; neighbours that are closer are one repeated pitch
_STEPS_HEARD = 24  # the steps of pitch in an octave; with so many, pitches are not rounded
_BYTES_PER_CELL = 24  # the drift recursion's memory for one pair of notes
_CACHE_BYTES = 2 << 20  # on the CPU, its cells are kept within a core's cache


def notes_of(part: Part, keep_repeats: bool = False) -> Voice:
    """Return a part's leading notes. A recording is transcribed finely, since a player's ornaments recur with them.

    That needs only its stored features. Its repeated pitches are joined, as those of written notes will be when they
    are compared with it, unless ``keep_repeats``.
    """
    if not isinstance(part, AudioPart):
        return part.notes
    pitch = foreground(part.store.read("pitch"), part.store.read("loudness"))
    voice, _ = transcribe(part.performance()._replace(curve=pitch), fineness=1.0)
    voice = without_octave_slips(voice)
    return voice if keep_repeats else without_repeats(voice, _SAME_NOTE)


@dataclass
class Lines:
    """The notes of all of a collection's parts, ready to be aligned with themselves.

    Attributes:
        line: The notes, end to end.
        pieces: ``[parts]``. The number of each part's piece. Parts that sound together share it.
        accuracy: How exactly the music is expected to repeat.
    """

    line: NoteLine
    pieces: NDArray
    accuracy: Accuracy

    @classmethod
    def of(cls, voices: Sequence[Voice], pieces: Sequence[int], accuracy: Accuracy) -> "Lines":
        """Join the notes of each part, or raise ``InputError`` if they are too many to compare."""
        note_counts = [len(voice.starts) for voice in voices]
        if sum(note_counts) > MOST_NOTES:
            raise InputError(
                f"collection: its {sum(note_counts):,} notes are too many to compare with each other: "
                f"the limit is {MOST_NOTES:,}, or about 15 hours; choose fewer files with include="
            )
        parts = np.repeat(np.arange(len(voices)), note_counts)
        notes = end_to_end(voices)
        return cls(line_of(parts, parts, notes, accuracy, _STEPS_HEARD), np.array(pieces), accuracy)

    def __len__(self) -> int:
        return len(self.line.parts)

    def reference_windows(self, pattern_notes: int, device: torch.device) -> list[tuple[int, Reference]]:
        """Cut the notes into windows that a device has room to align with a pattern of ``pattern_notes`` notes.

        Returns:
            For each window, the number of its first note and its tables. Windows overlap by the most notes that the
            pattern's path can span.
        """
        overlap = LONGEST_STRIDE * pattern_notes  # the most notes that a match can span
        size = how_many_fit(device, _BYTES_PER_CELL * pattern_notes, cpu_bytes=_CACHE_BYTES)
        found = []
        for first, last in windows(len(self), max(size, 4 * overlap), overlap):
            tables = [np.ascontiguousarray(table[..., first:last]) for table in self.line.reference]
            found.append((first, Reference(*tables)))
        return found

    def decoy(self) -> "Lines":
        """Make random music that moves as this does, with the same parts. It is the same for every call.

        Each of its notes is one that, somewhere in this music, follows a note with the pitch of the one before. But a
        riff has only one way on from each pitch, so its decoy would be the riff again. So the fewer fresh notes follow
        a pitch, and the more copies, the more often the decoy leaps from it to any note at all.
        """
        starts, ends, pitches = self.line.notes
        parts = self.line.parts
        lengths = ends - starts
        has_next_in_part = np.diff(parts, append=-1) == 0
        gaps = np.where(has_next_in_part, np.diff(starts, append=0), lengths)

        # A note's kind is its rounded pitch. `followers` has the note after each note, grouped by the earlier's kind.
        _, kinds = np.unique(pitches.round(), return_inverse=True)
        followers = (np.argsort(kinds, kind="stable") + 1) % len(self)
        first_follower = np.r_[0, np.cumsum(np.bincount(kinds))]
        copied_shares = np.bincount(kinds, np.roll(self.times_heard > 0, -1)) / np.bincount(kinds)
        fresh_counts = np.bincount(kinds) * (1 - copied_shares)
        leap_chances = copied_shares * DISCOVERY.prior_leaps / (DISCOVERY.prior_leaps + fresh_counts)
        draws = np.random.default_rng(0).random((2, len(self)))
        drawn = _random_walk(kinds, followers, first_follower, leap_chances, draws)

        new_starts = np.cumsum(gaps[drawn]) - gaps[drawn]
        notes = Voice(new_starts, new_starts + lengths[drawn], pitches[drawn])
        return Lines(line_of(parts, parts, notes, self.accuracy, _STEPS_HEARD), self.pieces, self.accuracy)

    @cached_property
    def intervals(self) -> NDArray:
        """Round the interval to each note from the one before, as ``[notes]`` semitones up to ``widest_interval``."""
        widest = DISCOVERY.widest_interval
        pitches = self.line.notes.pitches
        return np.diff(pitches, prepend=pitches[:1]).round().clip(-widest, widest).astype(np.int8)

    @cached_property
    def times_heard(self) -> NDArray:
        """Count how often the passage round each note has come before, as ``[notes]`` numbers.

        That is the greatest count among the runs of ``copied_intervals`` that the note lies in. A note with 0 is
        *fresh*, and any other is a *copy*.
        """
        size = DISCOVERY.copied_intervals
        if len(self) < size:
            return np.zeros(len(self), int)
        counts: Counter[bytes] = Counter()
        earlier = []  # for the run from each note
        for run in sliding_window_view(self.intervals, size):
            earlier.append(counts[run.tobytes()])
            counts[run.tobytes()] += 1
        return sliding_window_view(np.pad(earlier, size - 1), size).max(axis=1)

    @cached_property
    def surprisals(self) -> NDArray:
        """Measure how rare each note's interval is in this music, after the interval before it, as ``[notes]`` nats.

        A passage counts only ``counted_copies`` times as an example of how the music moves. Otherwise a riff would be
        so predictable that nothing was saved by its coming again.
        """
        kind_count = 2 * DISCOVERY.widest_interval + 1
        kinds = self.intervals.astype(int) + DISCOVERY.widest_interval
        kinds_before = np.roll(kinds, 1)
        weights = np.where(self.times_heard < DISCOVERY.counted_copies, 1.0, 0.0)

        # These are a bigram model's chances, smoothed towards the overall share of each interval.
        overall_shares = np.bincount(kinds, weights, minlength=kind_count) / weights.sum()
        pair_counts = np.bincount(kinds_before * kind_count + kinds, weights, minlength=kind_count**2)
        pair_counts = pair_counts.reshape(kind_count, kind_count)
        smoothed_counts = pair_counts + DISCOVERY.prior_notes * overall_shares
        chances = smoothed_counts / (pair_counts.sum(axis=1, keepdims=True) + DISCOVERY.prior_notes)
        return -np.log(chances[kinds_before, kinds])

    @cached_property
    def rewards(self) -> NDArray:
        """Compute what each note earns when it comes again, which is about 1. A scale or a drum's beat earns little."""
        relative_surprisals = self.surprisals / max(self.surprisals.mean(), 1e-3)
        return relative_surprisals.clip(DISCOVERY.least_reward, DISCOVERY.most_reward)

    @cached_property
    def breaks(self) -> NDArray:
        """Measure the *break* before each note and after the last, which is long where phrases part.

        A break is the time since the onset before, plus ``rest_weight`` times the silence in it, over the median time
        between onsets nearby. The result is ``[notes + 1]``, and is infinite at the edges of parts.
        """
        starts, ends, _ = self.line.notes
        gaps = np.diff(starts, append=ends[-1]).clip(min=SHORTEST_GAP_SECONDS)
        next_starts = np.r_[starts[1:], 0]
        rests = (next_starts - ends).clip(min=0)
        reach = DISCOVERY.local_notes
        nearby_gaps = sliding_window_view(np.pad(gaps, reach, "edge"), 2 * reach + 1)
        after_each_note = (gaps + DISCOVERY.rest_weight * rests) / np.median(nearby_gaps, axis=1)
        breaks = np.r_[0, after_each_note]
        breaks[self.line.edges] = np.inf
        return breaks


@kernel()
def _random_walk(
    kinds: NDArray, followers: NDArray, first_follower: NDArray, leap_chances: NDArray, draws: NDArray
) -> NDArray:
    """Draw a sequence of notes from note 0 on, each from among those that follow a note of the last one's kind.

    Args:
        kinds: ``[notes]``. The number of each note's rounded pitch.
        followers: ``[notes]``. The notes that follow each kind, kind after kind.
        first_follower: ``[kinds + 1]``. Where each kind's followers begin.
        leap_chances: ``[kinds]``. The chance that any note at all comes after each kind, and not one of its followers.
        draws: ``[2, steps]`` random numbers from 0 to 1. The first of a step chooses the note, and the second whether
            to leap.

    Returns:
        ``[steps]`` numbers of notes.
    """
    note_draws = draws[0]
    leap_draws = draws[1]
    notes = np.zeros(len(note_draws), np.int64)
    for step in range(1, len(notes)):
        kind = kinds[notes[step - 1]]
        if leap_draws[step] < leap_chances[kind]:
            notes[step] = int(note_draws[step] * len(kinds))
        else:
            choices = first_follower[kind + 1] - first_follower[kind]
            notes[step] = followers[first_follower[kind] + int(note_draws[step] * choices)]
    return notes
