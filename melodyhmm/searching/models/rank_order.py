"""``model=rank_order``: the search of the NaviTune query-by-humming system (Nokia report NRC-TR-2007-013).

A melody is two sequences of whole numbers: the differences of its pitches, and those of its log durations. A *fuzzy*
search by the pitches chooses candidates, and a *precise* search weighs in their durations (equations 11 and 12). Both
use the similarity in ``align.rank_order``. The report's text names no title or authors.

The query's sequence is the *key*. It is compared with every *window*, a run of as many values in the collection. A
*part* is a recording or one track of a piece, and a *place* is an ``Occurrence`` in one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.align.rank_order import PART_BREAK, WIDEST_VALUE, InvertedIndex, window_similarity
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.note_tables import joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.stored import read_stored
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import END, PITCH, START
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.occurrence import Occurrence
from melodyhmm.searching.stages import SearchOptions

# The kind of a file of tuned values, and the fields that it sets. A file of version 1 lacks the last.
KIND = "rank_order"
TUNED = ("pitch_weight", "pitch_tolerance", "duration_tolerance", "distance_penalty")
# These are c and e of section 4.
DURATION_STEPS_PER_OCTAVE = 15.74998
_DURATION_OFFSET = 91.35719


def duration_steps(seconds: NDArray) -> NDArray:
    """Put durations on the report's scale: d = c log2(t) + e, rounded into 1..127."""
    steps = DURATION_STEPS_PER_OCTAVE * np.log2(seconds.clip(min=1e-3)) + _DURATION_OFFSET
    return np.floor(steps + 0.5).clip(1, 127).astype(np.int64)


def _duration_changes(melody: Melody) -> NDArray:
    """Compute a melody's key for the precise search: the differences of its log durations, from onset to onset."""
    seconds = np.array([note.seconds for note in melody.legato(merge_repeated=False).notes])
    return np.diff(duration_steps(seconds))


def _gap_for(key: NDArray) -> int:
    """Return how many empty positions to put before each part, so that no window for ``key`` spans two parts.

    A window that overhangs a part reaches at most half way into the gap.
    """
    return 2 * len(key)


class Database:
    """The leading notes of some parts, joined into one sequence and indexed, as in section 8.

    Each part that has notes is a *stretch* of the sequence. A *song* is all the parts of one piece. A search gives an
    array with a score for each window, and a window is named by its position there. That array has a *gap* of empty
    positions before each stretch, so that no window spans two.
    """

    def __init__(self, parts: Sequence[Part], frontend: Quantiser) -> None:
        self.part_of_note, self.notes = joined_notes(parts)
        self.song_of_part = np.cumsum([part is part.song[0] for part in parts]) - 1
        self._ends_part = np.diff(self.part_of_note, append=-1) != 0
        # The first note of each stretch, and then the number of notes.
        self.edges = np.r_[0, np.flatnonzero(self._ends_part) + 1]

        intervals = np.round(np.diff(self.notes.pitches, append=0) / frontend.semitones_per_step).astype(np.int64)
        intervals = intervals.clip(-WIDEST_VALUE, WIDEST_VALUE)
        self.pitch_index = InvertedIndex(np.where(self._ends_part, PART_BREAK, intervals))

    @cached_property
    def _rhythm_index(self) -> InvertedIndex:
        """The index of the changes of duration. A note lasts until the next one of its part starts."""
        ends = np.where(self._ends_part, self.notes.ends, np.roll(self.notes.starts, -1))
        changes = np.diff(duration_steps(ends - self.notes.starts), append=0)
        return InvertedIndex(np.where(self._ends_part, PART_BREAK, changes))

    def locate(self, windows: NDArray, gap: int) -> tuple[NDArray, NDArray]:
        """Find where in the sequence of notes some windows lie. A window in a gap belongs to the nearer stretch.

        Args:
            windows: positions in the scores of a search.
            gap: the number of empty positions that those scores have before each stretch.

        Returns:
            Each window's stretch, and the position in ``notes`` of its first note, which may lie outside the stretch.
        """
        empty_before = gap * np.arange(1, len(self.edges))
        first_windows = self.edges[:-1] + empty_before - gap // 2
        stretches = (np.searchsorted(first_windows, windows, "right") - 1).clip(0)
        return stretches, windows - empty_before[stretches]

    def songs_of(self, windows: NDArray, gap: int) -> NDArray:
        """Return the song in which each window lies. The arguments are those of ``locate``."""
        stretches, _ = self.locate(windows, gap)
        parts = self.part_of_note[self.edges[stretches]]
        return self.song_of_part[parts]

    def best_rhythms(self, key: NDArray, tolerance: int, distance_penalty: float) -> NDArray:
        """Compute equation 11 for each song: the similarity of its durations to ``key``, in its best window."""
        gap = _gap_for(key)
        scores = self._rhythm_index.similarities(key, tolerance, distance_penalty, gap)
        best = np.zeros(self.song_of_part[-1] + 1, np.float32)
        np.maximum.at(best, self.songs_of(np.arange(len(scores)), gap), scores)
        return best


@dataclass(kw_only=True)
class RankOrder(Model):
    """The model that chooses places by the order of their intervals, and then weighs in that of their durations.

    The weight and the tolerances are the report's. It gives no value for the penalty or the number of candidates.

    Args:
        frontend: gives the steps in which intervals are counted.
        pitch_weight: ω_f of equation 12. The durations have the rest.
        pitch_tolerance: the steps by which two intervals may differ and still match.
        duration_tolerance: the same for changes of duration, in steps of about a sixteenth of an octave.
        distance_penalty: the factor on a pair's score for each element that lies between its two in the query.
        candidates: how many places the pitches choose.
        weights: a file from ``melodyhmm train model=rank_order``, which replaces the weight, tolerances and penalty.
        whole_songs: whether, as in the report, a candidate is a whole song, whose durations take their own best window.
    """

    frontend: Quantiser
    pitch_weight: float = 0.9
    pitch_tolerance: int = 1
    duration_tolerance: int = 1
    distance_penalty: float = 1.0
    candidates: int = 200
    weights: str | None = None
    whole_songs: bool = False

    def __post_init__(self) -> None:
        if self.weights is not None:
            self._load_tuned(self.weights)
        for name in ("pitch_weight", "distance_penalty"):
            require_number(f"model.{name}", getattr(self, name), 0, 1)
        for name in ("pitch_tolerance", "duration_tolerance", "candidates"):
            require_number(f"model.{name}", getattr(self, name), 0, 1_000_000, whole=True)

    def _load_tuned(self, path: str) -> None:
        """Replace the settings in ``TUNED`` by those in a file that the trainer wrote."""
        tuned = read_stored(Path(path), KIND).details
        if not all(name in tuned for name in TUNED[:-1]):
            raise FileError(path, "damaged: it lacks a tuned value")
        for name in TUNED:
            if name in tuned:
                setattr(self, name, tuned[name])

    def check(self, melody: Melody) -> None:
        if len(melody.pitches) < 3:
            raise InputError("this model compares pairs of intervals, so it needs three notes or more")

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(self.candidates, options.top)

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        database = Database(parts, self.frontend)
        return [self.by_pitch(melody, database, self.shortlist_size(options)) for melody in melodies]

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        """Mix the similarity of the durations into each occurrence's score, if the melody has a rhythm."""
        if not (melody.has_rhythm and rough):
            return rough
        if not self.whole_songs:
            return self.weighted(rough, self.by_rhythm(melody, rough))
        parts_of_songs: list[Part] = []
        for place in rough:
            parts_of_songs += parts[place.part].song
        rhythms = self.by_songs_rhythm(melody, Database(parts_of_songs, self.frontend))
        return self.weighted(rough, rhythms.tolist())

    def by_pitch(self, melody: Melody, database: Database, most: int) -> list[Occurrence]:
        """Run the fuzzy search, and return the ``most`` best places, best first.

        With ``whole_songs``, only the best place of each song is kept.
        """
        pitches = np.array(melody.pitches)
        key = np.round(np.diff(pitches) / self.frontend.semitones_per_step).astype(np.int64)
        gap = _gap_for(key)
        scores = database.pitch_index.similarities(key, self.pitch_tolerance, self.distance_penalty, gap)

        # Keep the windows that score above zero and beat all others within half a key's length.
        windows = peaks(scores, max(1, len(key) // 2), 0.0, np.array([0, len(scores)]))
        windows = windows[np.argsort(-scores[windows], kind="stable")]
        if self.whole_songs:
            _, best_of_songs = np.unique(database.songs_of(windows, gap), return_index=True)
            windows = windows[np.sort(best_of_songs)]
        windows = windows[:most]

        stretches, first_notes = database.locate(windows, gap)
        places = zip(stretches.tolist(), first_notes.tolist(), scores[windows].tolist(), strict=True)
        return [_occurrence(melody, pitches, database, stretch, first, score) for stretch, first, score in places]

    def by_rhythm(self, melody: Melody, places: list[Occurrence]) -> list[float]:
        """Run the precise search on the windows that the fuzzy one found, and return each one's similarity."""
        key = _duration_changes(melody)
        # Each row has a place's onsets and then its end. One that its part cut short is padded.
        edges = np.full((len(places), len(key) + 2), np.nan)
        for row, place in enumerate(places):
            assert place.notes is not None
            note_count = len(place.notes)
            edges[row, :note_count] = place.notes[:, START]
            edges[row, note_count] = place.end
        seconds = np.diff(edges)
        changes = np.diff(duration_steps(np.nan_to_num(seconds)))
        windows = np.where(np.isnan(seconds[:, 1:]), PART_BREAK, changes)
        return window_similarity(windows, key, self.duration_tolerance, self.distance_penalty).tolist()

    def by_songs_rhythm(self, melody: Melody, database: Database) -> NDArray:
        """Run the precise search on whole songs, and return the similarity of each song in the database."""
        return database.best_rhythms(_duration_changes(melody), self.duration_tolerance, self.distance_penalty)

    def weighted(self, places: list[Occurrence], rhythms: list[float]) -> list[Occurrence]:
        """Mix each place's score with the similarity of its durations, by equation 12."""
        mixed = []
        for place, rhythm in zip(places, rhythms, strict=True):
            score = self.pitch_weight * place.score + (1 - self.pitch_weight) * rhythm
            mixed.append(replace(place, score=score))
        return mixed


def _occurrence(
    melody: Melody, pitches: NDArray, database: Database, stretch: int, first: int, score: float
) -> Occurrence:
    """Make an occurrence of one window. If it overhangs its stretch, it has only the notes inside, and no tempo.

    Args:
        melody: the query.
        pitches: the MIDI number of each of its notes.
        database: the notes that were searched.
        stretch: the stretch in which the window lies.
        first: the position in ``database.notes`` with which the melody's first note lines up.
        score: the window's similarity.
    """
    low, high = database.edges[stretch : stretch + 2]
    inside = np.arange(max(first, low), min(first + len(pitches), high))
    notes = np.column_stack(database.notes.pick(inside))
    start = notes.item(0, START)
    end = notes.item(-1, END)

    shifts = np.sort(notes[:, PITCH] - pitches[inside - first])
    median_shift = shifts.item(len(shifts) // 2)
    is_whole = len(notes) == len(pitches)
    tempo = melody.seconds / (end - start) if melody.has_tempo and is_whole else None
    return Occurrence(database.part_of_note.item(low), start, end, score, median_shift, tempo, notes)
