"""What comes again? The collection's lines are compared with themselves, and so is a decoy of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.notes import HEARD, WRITTEN
from melodyhmm.analysis.lines import Lines, notes_of
from melodyhmm.analysis.patterns import OF_PERFORMED, OF_WRITTEN, Found, best_patterns, chance_levels
from melodyhmm.analysis.repeats import find_repeats
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.parts import MidiPart, Part
from melodyhmm.io.voices import CHORD_SECONDS, Voice, melody_of, together
from melodyhmm.output.patterns import Patterns, pattern_name
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.patterns import Onset, Pattern, PatternOccurrence
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

_MOST_PATTERNS = 1000
_RECURRING_SHARE = 0.4
_NEAR_SECONDS, _NEAR_SEMITONES = 0.08, 0.6  # within which another voice's note comes again


@dataclass(frozen=True)
class DiscoverySettings:
    top: int
    shortest: float | None = None  # seconds
    longest: float | None = None

    def __post_init__(self) -> None:
        require_number("top", self.top, 1, _MOST_PATTERNS, whole=True)
        for name in ("shortest", "longest"):
            if vars(self)[name] is not None:
                require_number(name, vars(self)[name], 0, 86_400)
        if self.seconds[0] > self.seconds[1]:
            raise InputError(f"shortest ({self.shortest:g} s) must not be more than longest ({self.longest:g} s)")

    @property
    def seconds(self) -> tuple[float, float]:
        return self.shortest or 0.0, math.inf if self.longest is None else self.longest


class Strand(NamedTuple):
    """A part, with its notes."""

    recording: Recording
    part: Part
    notes: Voice


def strands_of(listing: Listing) -> tuple[list[Strand], list[FileError]]:
    """Every part that has notes, in order; and the files that failed."""
    strands, failed = list[Strand](), list[FileError]()
    for recording in listing.recordings:
        try:
            strands += [Strand(recording, part, notes_of(part)) for part in recording.parts()]
        except FileError as error:
            failed.append(FileError(recording.name, error.reason))
    return [strand for strand in strands if len(strand.notes.starts) > 1], failed


def discover(listing: Listing, settings: DiscoverySettings, workspace: Workspace) -> Patterns:
    strands, failed = strands_of(listing)
    patterns = Patterns((), [*listing.skipped, *failed], listing.lengths)
    if not strands:
        return patterns
    numbers: dict[tuple[Recording, int], int] = {}
    pieces = [numbers.setdefault((strand.recording, strand.part.origin.piece), len(numbers)) for strand in strands]
    is_written = all(strand.recording.midi for strand in strands)
    accuracy, standards = (WRITTEN, OF_WRITTEN) if is_written else (HEARD, OF_PERFORMED)
    lines = Lines.of([strand.notes for strand in strands], pieces, accuracy)
    decoy, resources = lines.decoy(), (workspace.placement, workspace.pool)
    levels = chance_levels(decoy, find_repeats(decoy, *resources), standards)
    found = best_patterns(lines, find_repeats(lines, *resources), standards, levels, settings.top, *settings.seconds)
    patterns += [_pattern(rank, each, strands, pieces) for rank, each in enumerate(found, 1)]
    return patterns


class _Place(NamedTuple):
    strand: Strand
    start: float
    end: float
    key: float

    def holds(self, notes: Voice) -> NDArray:
        return (notes.starts > self.start - CHORD_SECONDS) & (notes.starts < self.end - CHORD_SECONDS)

    @property
    def line(self) -> Voice:
        return self.strand.notes.pick(self.holds(self.strand.notes))

    @property
    def texture(self) -> Voice:
        """The notes of every voice."""
        voices = [part.everything for part in self.strand.part.song if isinstance(part, MidiPart)]
        return together([notes.pick(self.holds(notes)) for notes in voices or [self.strand.notes]])[0]


def _pattern(rank: int, found: Found, strands: Sequence[Strand], pieces: Sequence[int]) -> Pattern:
    rows = [(int(part), start, end, key) for part, start, end, _, key in found.occurrences.tolist()]
    places = [
        _Place(strands[at], max(start, 0), min(end, strands[at].part.seconds), key) for at, start, end, key in rows
    ]
    order = sorted(range(len(rows)), key=lambda at: (pieces[rows[at][0]], rows[at][1]))
    is_whole = all(p.strand.recording.midi for p in places) and 2 * sum(
        _texture_recurs(places[0], other) for other in places[1:]
    ) >= len(places[1:])
    occurrences = tuple(_occurrence(places[at], is_whole, places[order[0]].key) for at in order)
    (recording, part, notes), start, end, _ = places[0]
    melody = melody_of(
        pattern_name(rank), notes.pick((notes.starts >= start) & (notes.starts < end)), not recording.midi
    )
    return Pattern(
        rank, round(found.score, 2), occurrences, replace(melody, source=recording.source, piece=part.origin.piece)
    )


def _occurrence(place: _Place, is_whole: bool, home_key: float) -> PatternOccurrence:
    (recording, part, _), notes = place.strand, None
    if recording.midi:
        voice = place.texture if is_whole else place.line
        notes = tuple(map(Onset, voice.starts.round(3).tolist(), voice.pitches.round(2).tolist()))
    frames = (round(time / part.frame_seconds) for time in (place.start, place.end))
    curve = PitchCurve(place.start, part.frame_seconds, part.pitch(*frames))
    return PatternOccurrence(
        file=recording.name,
        start=round(place.start, 3),
        end=round(place.end, 3),
        transposition=round(place.key - home_key, 1) + 0.0,
        track=part.origin.track,
        title=part.origin.title,
        notes=notes,
        _provenance=Provenance(recording.source, part.origin.piece, curve=curve),
    )


def _texture_recurs(place: _Place, other: _Place) -> bool:
    """Whether the other voices come again with the tune, as in a section, or go their own ways, as in a fugue."""
    ours, theirs, in_line = place.texture, other.texture, len(place.line.starts)
    pace, pitches = (other.end - other.start) / (place.end - place.start), ours.pitches - place.key + other.key
    # An edge may be a note out, and then the tempo is better taken as the same.
    timings = (
        other.start + pace * (ours.starts - place.start),
        ours.starts + other.start - place.start,
        ours.starts + other.end - place.end,
    )
    recurring = max(_count_found(times, pitches, theirs) for times in timings)
    return recurring - in_line >= _RECURRING_SHARE * (len(ours.starts) - in_line)


def _count_found(times: NDArray, pitches: NDArray, notes: Voice) -> int:
    """How many of these notes are among ``notes``, in any octave."""
    firsts, lasts = (notes.starts.searchsorted(times + slack) for slack in (-_NEAR_SECONDS, _NEAR_SECONDS))
    return sum(
        (np.abs((notes.pitches[first:last] - pitch + 6) % 12 - 6) < _NEAR_SEMITONES).any()
        for first, last, pitch in zip(firsts, lasts, pitches, strict=True)
    )
