"""Playing a score: its written bars become tracks of notes in seconds.

A *system* is a row of bars that runs through the whole piece. ABC has one for each voice, and the other formats one for
all. A *line* is one voice of a part, and becomes one track.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import MOST_NOTES, ROUNDING_QUARTERS, TOO_MANY_NOTES, Bar, Score
from melodyhmm.io.notation.repeats import played_bars
from melodyhmm.io.voices import LONGEST_HOURS, Piece, Track, Voice

# Tempos are in quarter notes a minute. One outside the range is a mistake, and is ignored.
_USUAL_TEMPO = 120.0
_SLOWEST_TEMPO = 5.0
_FASTEST_TEMPO = 2000.0

_SHORTEST_NOTE = 1e-4  # quarter notes
_TIE_DECIMALS = 3  # A tied note's end and the next note's start must agree to this many places, in quarter notes.
_LONGEST_TITLE = 200  # characters

_PlacedBars = list[tuple[float, Bar]]  # as they are played, each with its start in quarter notes


@dataclass(slots=True)
class _PlayedNote:
    """A note, in quarter notes from the start of the piece. A tie moves its end."""

    start: float
    end: float
    pitch: float


_NotesByLine = defaultdict[tuple[int, int], list[_PlayedNote]]  # by part, and line in the part


def play(score: Score, number: int) -> Piece:
    """Play a score with its repeats, ties and tempos, as a piece with a track for each voice of each part.

    Args:
        score: The written music.
        number: The piece's place in its file, from 1.

    Raises:
        InputError: If the score has no pitched notes, or has too many, or is too long.
    """
    notes_by_line: _NotesByLine = defaultdict(list)
    tempos: dict[float, float] = {}
    longest_system: _PlacedBars = []
    size = 0
    for system in score.systems:
        bars = played_bars(system, score.section_order)
        size += sum(1 + len(bar.notes) for bar in bars)
        if size > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        starts = accumulate((bar.length for bar in bars), initial=0.0)
        placed = list(zip(starts, bars, strict=False))
        _add_notes(placed, notes_by_line)
        # Where two systems set a tempo at the same time, the earlier system wins.
        tempos = _tempos_in(placed) | tempos
        if len(placed) > len(longest_system):
            longest_system = placed
    if not notes_by_line:
        raise InputError("no pitched notes")

    tempo_map = _TempoMap(tempos)
    tracks = []
    for part, line in sorted(notes_by_line):
        notes = _in_seconds(notes_by_line[part, line], tempo_map)
        tracks.append(Track(part, notes, score.part_names.get(part, ""), has_lyrics=part in score.sung_parts))
    # The table has a row for each bar as it is played: its start, which is then converted to seconds, and its number.
    bar_table = np.array([(start, bar.number) for start, bar in longest_system], float)
    bar_table[:, 0] = tempo_map.seconds(bar_table[:, 0])
    title_words = (score.title or "").split()
    title = " ".join(title_words)[:_LONGEST_TITLE]
    return Piece(tracks, title or None, bar_table, bool(tempos), number, _beat_table(longest_system, tempo_map))


def _add_notes(bars: _PlacedBars, notes_by_line: _NotesByLine) -> None:
    """Append the notes of one system to ``notes_by_line``, and merge notes that are tied into one.

    A tie leads into its own line if it can, but may also lead into another voice of its part. Notes that have almost no
    length, or lie outside MIDI's range, are dropped.

    Args:
        bars: The bars in the order of playing, each with its start in quarter notes.
        notes_by_line: The notes so far, by part and line. It is changed in place.
    """
    # The notes whose ties wait for a next note: by part, pitch and end, and then by line.
    open_ties: defaultdict[tuple[int, float, float], dict[int, _PlayedNote]] = defaultdict(dict)
    for bar_start, bar in bars:
        for part, line, offset, length, pitch, tied in sorted(bar.notes, key=attrgetter("offset")):
            if length < _SHORTEST_NOTE or not 0 <= pitch < 128:
                continue
            start = bar_start + offset
            end = start + length
            waiting = open_ties.get((part, pitch, round(start, _TIE_DECIMALS))) if open_ties else None
            if waiting:
                tied_line = line if line in waiting else next(iter(waiting))
                note = waiting.pop(tied_line)
                note.end = end
            else:
                note = _PlayedNote(start, end, pitch)
                notes_by_line[part, line].append(note)
            if tied:
                open_ties[part, pitch, round(end, _TIE_DECIMALS)][line] = note


def _tempos_in(bars: _PlacedBars) -> dict[float, float]:
    """Collect a system's tempos, in quarter notes a minute, by their place in quarter notes from the start.

    Tempos that are too slow or too fast to be meant are left out.
    """
    tempos = {}
    for bar_start, bar in bars:
        for offset, tempo in bar.tempos.items():
            if _SLOWEST_TEMPO <= tempo <= _FASTEST_TEMPO:
                tempos[bar_start + offset] = tempo
    return tempos


class _TempoMap:
    """A converter from quarter notes to seconds, both from the start of a piece.

    Args:
        tempos: The quarter notes a minute, by the quarter note at which they are set.
    """

    def __init__(self, tempos: dict[float, float]) -> None:
        changes = {0.0: _USUAL_TEMPO} | tempos
        self.change_quarters, self._tempos = np.array(sorted(changes.items())).T
        seconds_between_changes = np.diff(self.change_quarters) * 60 / self._tempos[:-1]
        self._change_seconds = np.r_[0, np.cumsum(seconds_between_changes)]

    def tempos_at(self, quarters: NDArray) -> NDArray:
        """Return the quarter notes a minute at some times."""
        return self._tempos[self.change_quarters.searchsorted(quarters, "right") - 1]

    def seconds(self, quarters: NDArray) -> NDArray:
        """Convert times to seconds. They are rounded to microseconds, so that notes that meet do so exactly."""
        latest_change = (self.change_quarters.searchsorted(quarters, "right") - 1).clip(0)
        quarters_since_change = quarters - self.change_quarters[latest_change]
        seconds = self._change_seconds[latest_change] + quarters_since_change * 60 / self._tempos[latest_change]
        return seconds.round(6)


def _beat_table(bars: _PlacedBars, tempo_map: _TempoMap) -> NDArray:
    """Make ``Piece.beats`` from the bars as they are played."""
    starts, numbers, lengths = np.array([(start, bar.number, bar.length) for start, bar in bars], float).T
    # An upbeat has the last beats of a whole bar. It is shorter than the next bar, and is either bar 0 or the rest of
    # the bar before: it then has that one's number, or the two make up a bar like those on either side of them.
    next_lengths = np.r_[lengths[1:], 0.0]
    has_same_number = np.diff(numbers, prepend=-1) == 0
    fills_bar = np.isclose(np.roll(lengths, 1) + lengths, next_lengths) & np.isclose(np.roll(lengths, 2), next_lengths)
    fills_bar[:2] = False
    is_short = lengths < next_lengths - ROUNDING_QUARTERS
    is_upbeat = is_short & ((numbers == 0) | has_same_number | fills_bar)
    first_beats = 1 + np.where(is_upbeat, next_lengths - lengths, 0.0)

    quarters = np.union1d(starts, tempo_map.change_quarters)
    bar = starts.searchsorted(quarters, "right") - 1
    beats = first_beats[bar] + quarters - starts[bar]
    return np.column_stack((tempo_map.seconds(quarters), numbers[bar], beats, tempo_map.tempos_at(quarters) / 60))


def _in_seconds(notes: list[_PlayedNote], tempo_map: _TempoMap) -> Voice:
    """Put the notes of one line in order, and convert their times to seconds.

    Raises:
        InputError: If the notes go on for more than ``LONGEST_HOURS``.
    """
    rows = sorted((note.start, note.end, note.pitch) for note in notes)
    starts, ends, pitches = np.array(rows).T
    voice = Voice(tempo_map.seconds(starts), tempo_map.seconds(ends), pitches)
    if not voice.ends.max() <= LONGEST_HOURS * 3600:  # Written so, this also refuses NaN.
        raise InputError(f"too long: the limit is {LONGEST_HOURS} hours a piece")
    return voice
