"""The rank-order similarity of the NaviTune query-by-humming system (Nokia report NRC-TR-2007-013).

A melody is two sequences of whole numbers: the differences of its pitches and of its log durations. A window of the
reference scores for each pair of neighbours whose values are found, within a tolerance, in the same order in the query.
These are equations 7 to 12 of the report, with the inverted index of its section 8. Its text names no title or authors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.note_tables import joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.stored import read_stored
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.occurrence import Occurrence
from melodyhmm.searching.stages import SearchOptions

KIND = "rank_order"
TUNED = ("pitch_weight", "pitch_tolerance", "duration_tolerance", "distance_penalty")  # version 1 lacks the last
DURATION_STEPS_PER_OCTAVE = 15.74998  # c, section 4
_DURATION_OFFSET = 91.35719  # e
_WIDEST = 127  # differences fit in a byte
_BREAK = 1000  # between parts; it matches nothing


def duration_steps(seconds: NDArray) -> NDArray:
    """d = c log2(t) + e, rounded into 1..127."""
    steps = DURATION_STEPS_PER_OCTAVE * np.log2(seconds.clip(min=1e-3)) + _DURATION_OFFSET
    return np.floor(steps + 0.5).clip(1, 127).astype(np.int64)


def nearest_positions(key: NDArray, tolerance: int) -> NDArray:
    """Equations 7 and 8: ``[value + _WIDEST, x]`` is the value's place in the key that is nearest to ``x``, or -1."""
    matches = np.abs(np.arange(-_WIDEST, _WIDEST + 1)[:, None] - key) <= tolerance
    x, far = np.arange(len(key)), 4 * len(key)
    behind = np.maximum.accumulate(np.where(matches, x, -far), 1)
    ahead = np.minimum.accumulate(np.where(matches, x, far)[:, ::-1], 1)[:, ::-1]
    return np.where(matches.any(1, keepdims=True), np.where(ahead - x < x - behind, ahead, behind), -1)


def pair_scores(key: NDArray, tolerance: int, distance_penalty: float) -> tuple[NDArray, NDArray]:
    """The table of positions, and r(a, b) of equation 9 for a gap ``b - a`` of 0, 1, 2, ..."""
    return nearest_positions(key, tolerance), np.r_[0, distance_penalty ** np.arange(len(key))].astype(np.float32)


class InvertedIndex:
    """Section 8: for each value, the places where it occurs, so that a query visits only the values that it has."""

    def __init__(self, values: NDArray) -> None:
        self.values, self._parts_begun = values, np.cumsum(np.r_[True, values[:-1] == _BREAK])
        self.places = np.argsort(values, kind="stable")
        self.first = np.searchsorted(values[self.places], np.arange(-_WIDEST, _WIDEST + 2))

    def similarities(self, key: NDArray, tolerance: int, distance_penalty: float, gap: int = 0) -> NDArray:
        """Equation 10's sum for the window that starts at each place, with ``gap`` empty places before each part."""
        spaced = np.arange(len(self.values)) + gap * self._parts_begun if gap else np.arange(len(self.values))
        return _vote(self.values, self.places, self.first, spaced, *pair_scores(key, tolerance, distance_penalty))


@kernel()
def _vote(
    values: NDArray, places: NDArray, first: NDArray, spaced: NDArray, positions: NDArray, by_gap: NDArray
) -> NDArray:
    pairs = positions.shape[1] - 1
    totals, votes = (
        np.zeros((spaced[-1] + 1 if len(spaced) else 0) + pairs, np.float32),
        np.empty((len(positions), pairs), np.float32),
    )
    for value in np.nonzero(positions[:, 0] >= 0)[0]:
        # What a pair adds to each window that holds it, from the earliest window to the latest.
        for following in range(len(positions)):
            for x in range(pairs):
                votes[following, pairs - 1 - x] = by_gap[max(0, positions[following, x + 1] - positions[value, x])]
        for place in places[first[value] : first[value + 1]]:
            if place + 1 < len(values) and values[place + 1] != _BREAK:
                row, into = votes[values[place + 1] + _WIDEST], totals[spaced[place] + 1 :]
                for x in range(pairs):
                    into[x] += row[x]
    return totals[pairs:] / np.float32(pairs)


def window_similarity(windows: NDArray, key: NDArray, tolerance: int, distance_penalty: float) -> NDArray:
    """The same sum for ``[windows, len(key)]`` values directly."""
    positions, by_gap = pair_scores(key, tolerance, distance_penalty)
    found = np.where(windows == _BREAK, -1, positions[windows.clip(max=_WIDEST) + _WIDEST, np.arange(len(key))])
    return (by_gap[np.diff(found, axis=1).clip(min=0)] * (found[:, :-1] >= 0)).mean(1)


class Database:
    """The parts' notes joined into one sequence, as in section 8. Windows are spaced so that none spans two parts."""

    def __init__(self, parts: Sequence[Part], frontend: Quantiser) -> None:
        self.parts, (self.starts, self.ends, self.pitches) = joined_notes(parts)
        self._is_last = is_last = np.diff(self.parts, append=-1) != 0
        self.songs = np.cumsum([part is part.song[0] for part in parts]) - 1  # of each part
        self.edges = np.r_[0, np.flatnonzero(is_last) + 1]  # of the parts that have notes
        intervals = np.round(np.diff(self.pitches, append=0) / frontend.semitones_per_step).astype(np.int64)
        self.index = InvertedIndex(np.where(is_last, _BREAK, intervals.clip(-_WIDEST, _WIDEST)))

    @cached_property
    def _rhythm_index(self) -> InvertedIndex:
        lengths = np.where(self._is_last, self.ends, np.roll(self.starts, -1)) - self.starts
        return InvertedIndex(np.where(self._is_last, _BREAK, np.diff(duration_steps(lengths), append=0)))

    def locate(self, windows: NDArray, gap: int) -> tuple[NDArray, NDArray]:
        """For windows of ``similarities``: which of ``edges`` each one's part starts at, and its first note."""
        before = gap * np.arange(1, len(self.edges))
        stretches = (np.searchsorted(self.edges[:-1] + before - gap // 2, windows, "right") - 1).clip(0)
        return stretches, windows - before[stretches]

    def best_rhythms(self, key: NDArray, tolerance: int, distance_penalty: float) -> NDArray:
        """Equation 11 for each song: the similarity of its best window, wherever that lies."""
        best = np.zeros(self.songs[-1] + 1, np.float32)
        scores = self._rhythm_index.similarities(key, tolerance, distance_penalty, gap := 2 * len(key))
        np.maximum.at(best, self.songs[self.parts[self.edges[self.locate(np.arange(len(scores)), gap)[0]]]], scores)
        return best


@dataclass(kw_only=True)
class RankOrder(Model):
    """Pitches choose ``candidates`` places; equation 12 then weighs in the durations there.

    With ``whole_songs``, as in the paper, the candidates are files, and the durations take their own best window. The
    weight and the tolerances are the paper's. It gives no value for the penalty or the number of candidates.
    """

    frontend: Quantiser
    pitch_weight: float = 0.9  # ω_f; the durations have the rest
    pitch_tolerance: int = 1  # steps
    duration_tolerance: int = 1  # steps of about a sixteenth of an octave
    distance_penalty: float = 1.0  # the factor for each element that lies between a pair in the query
    candidates: int = 200
    weights: str | None = None  # a file from `melodyhmm train model=rank_order`, which replaces the first four
    whole_songs: bool = False

    def __post_init__(self) -> None:
        if self.weights is not None:
            tuned = read_stored(Path(self.weights), KIND).details
            if not all(name in tuned for name in TUNED[:-1]):
                raise FileError(self.weights, "damaged: it lacks a tuned value")
            vars(self).update({name: tuned[name] for name in TUNED if name in tuned})
        for name in ("pitch_weight", "distance_penalty"):
            require_number(f"model.{name}", getattr(self, name), 0, 1)
        for name in ("pitch_tolerance", "duration_tolerance", "candidates"):
            require_number(f"model.{name}", getattr(self, name), 0, 1_000_000, whole=True)

    def check(self, melody: Melody) -> None:
        if len(melody.pitches) < 3:
            raise InputError("this model compares pairs of intervals, so it needs three notes or more")

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(self.candidates, options.top)

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        database = Database(parts, self.frontend)
        return [self.by_pitch(melody, database, self.shortlist_size(options)) for melody in melodies]

    def by_pitch(self, melody: Melody, database: Database, most: int) -> list[Occurrence]:
        """The fuzzy search. A window stops at its part's end."""
        pitches = np.array(melody.pitches)
        key = np.round(np.diff(pitches) / self.frontend.semitones_per_step).astype(np.int64)
        scores = database.index.similarities(key, self.pitch_tolerance, self.distance_penalty, gap := 2 * len(key))
        windows, found = peaks(scores, max(1, len(key) // 2), 0.0, np.array([0, len(scores)])), []
        windows = windows[np.argsort(-scores[windows], kind="stable")]
        if self.whole_songs:
            songs = database.songs[database.parts[database.edges[database.locate(windows, gap)[0]]]]
            windows = windows[np.sort(np.unique(songs, return_index=True)[1])]
        for window, stretch, first in np.column_stack((windows, *database.locate(windows, gap)))[:most].tolist():
            low, high = database.edges[stretch : stretch + 2]
            inside, part = np.arange(max(first, low), min(first + len(pitches), high)), int(database.parts[low])
            notes = np.column_stack((database.starts[inside], database.ends[inside], database.pitches[inside]))
            shifts = np.sort(notes[:, 2] - pitches[inside - first])
            tempo_is_known = melody.has_tempo and len(notes) == len(pitches)
            tempo = melody.seconds / (notes.item(-1, 1) - notes.item(0, 0)) if tempo_is_known else None
            found.append(
                Occurrence(
                    part,
                    notes.item(0, 0),
                    notes.item(-1, 1),
                    scores.item(window),
                    shifts.item(len(shifts) // 2),
                    tempo,
                    notes,
                )
            )
        return found

    def by_songs_rhythm(self, melody: Melody, database: Database) -> NDArray:
        """The precise search, for each song."""
        return database.best_rhythms(_duration_changes(melody), self.duration_tolerance, self.distance_penalty)

    def by_rhythm(self, melody: Melody, places: list[Occurrence]) -> list[float]:
        """The precise search, on the same windows."""
        changes = _duration_changes(melody)
        onsets = np.full((len(places), len(changes) + 2), np.nan)
        for row, place in zip(onsets, places, strict=True):
            assert place.notes is not None
            row[: len(place.notes)], row[len(place.notes)] = place.notes[:, 0], place.end
        played = np.diff(onsets)
        windows = np.where(np.isnan(played[:, 1:]), _BREAK, np.diff(duration_steps(np.nan_to_num(played))))
        return window_similarity(windows, changes, self.duration_tolerance, self.distance_penalty).tolist()

    def weighted(self, places: list[Occurrence], rhythms: list[float]) -> list[Occurrence]:
        """Equation 12."""
        pairs = zip(places, rhythms, strict=True)
        return [
            replace(place, score=self.pitch_weight * place.score + (1 - self.pitch_weight) * rhythm)
            for place, rhythm in pairs
        ]

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        if not (melody.has_rhythm and rough):
            return rough
        if not self.whole_songs:
            return self.weighted(rough, self.by_rhythm(melody, rough))
        database = Database([part for place in rough for part in parts[place.part].song], self.frontend)
        return self.weighted(rough, self.by_songs_rhythm(melody, database).tolist())


def _duration_changes(melody: Melody) -> NDArray:
    return np.diff(duration_steps(np.array([note.seconds for note in melody.legato(merge_repeated=False).notes])))
