"""Discover the melodic patterns that come again in a collection, by comparing its melodies with themselves.

The same is done to a *decoy*: random music that moves as the collection does, and so shows what repeats by chance.

A *strand* is a recording, or one track of a written piece, with the notes of its leading voice. A *statement* is one
occurrence of a pattern in a strand. The task's hand-set numbers are ``analysis.tuning.DiscoveryTuning``.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from melodyhmm.align.notes import HEARD, WRITTEN
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.near_repeats import with_near_repeats
from melodyhmm.analysis.patterns import FoundPattern, best_patterns, chance_levels
from melodyhmm.analysis.repeats import Repeats, find_repeats
from melodyhmm.analysis.strands import Strand, strands_of
from melodyhmm.analysis.textures import Statement, is_whole_texture
from melodyhmm.analysis.tuning import DISCOVERY
from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.io.pitch_tracks import is_pitch_track, stem_of
from melodyhmm.io.voices import melody_of
from melodyhmm.melody import Melody
from melodyhmm.output.patterns import Patterns, pattern_name
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.patterns import Onset, Pattern, PatternOccurrence
from melodyhmm.store.listing import Listing, tracks_beside_their_sound
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

_MOST_PATTERNS = 1000
_MOST_SECONDS = 86_400
_SAME_SECONDS = 0.1  # a pitch track may be a few frames longer or shorter than its sound
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DiscoverySettings:
    """The settings of ``discover``: the most patterns to return, and any limits on a pattern's length in seconds."""

    top: int
    shortest: float | None = None
    longest: float | None = None

    def __post_init__(self) -> None:
        require_number("top", self.top, 1, _MOST_PATTERNS, whole=True)
        for name, seconds in (("shortest", self.shortest), ("longest", self.longest)):
            if seconds is not None:
                require_number(name, seconds, 0, _MOST_SECONDS)
        shortest, longest = self.limits
        if shortest > longest:
            raise InputError(f"shortest ({shortest:g} s) must not be more than longest ({longest:g} s)")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most seconds, with 0 and infinity for those that were not given."""
        return self.shortest or 0.0, math.inf if self.longest is None else self.longest


def discover(listing: Listing, settings: DiscoverySettings, workspace: Workspace) -> Patterns:
    """Find the patterns that come again more faithfully or more often than they do in a decoy of the same music."""
    listing = _each_performance_once(listing)
    # A performer's repeated notes come again with a pattern. But written ones are joined if there are recordings too.
    has_written_notes = any(recording.midi for recording in listing.recordings)
    strands, failed = strands_of(listing, keep_repeats=not has_written_notes)
    patterns = Patterns((), [*listing.skipped, *failed], listing.lengths)
    if not strands:
        return patterns
    numbers: dict[tuple[Recording, int], int] = {}
    pieces = [numbers.setdefault(strand.piece, len(numbers)) for strand in strands]
    is_written = all(strand.recording.midi for strand in strands)
    standards = DISCOVERY.written if is_written else DISCOVERY.performed
    lines = Lines.of([strand.notes for strand in strands], pieces, WRITTEN if is_written else HEARD)

    decoy = lines.decoy()
    levels = chance_levels(decoy, _repeats_in(decoy, workspace), standards)
    repeats = _repeats_in(lines, workspace)
    best = best_patterns(lines, repeats, standards, levels, settings.top, *settings.limits, workspace.placement)
    patterns += [_pattern(rank, found, strands, pieces) for rank, found in enumerate(best, 1)]
    return patterns


def _repeats_in(lines: Lines, workspace: Workspace) -> Repeats:
    """Find all the repeats of the music or of its decoy, both far and near."""
    return with_near_repeats(lines, find_repeats(lines, workspace.placement, workspace.pool))


def _each_performance_once(listing: Listing) -> Listing:
    """Leave out each pitch track whose recording is there too, since every note of it would seem to come again."""
    tracks = {*tracks_beside_their_sound(listing.recordings), *_tracks_apart_from_their_sound(listing.recordings)}
    kept = []
    for recording in listing.recordings:
        if recording in tracks:
            logger.info("left out %s: it is the pitch track of another file", printable(recording.name))
        else:
            kept.append(recording)
    return replace(listing, recordings=kept)


def _tracks_apart_from_their_sound(recordings: Sequence[Recording]) -> list[Recording]:
    """Find the pitch tracks that have the name and the length of a sound in any folder.

    Data sets often keep ``pitch/take.f0.csv`` apart from ``audio/take.wav``. But two folders may also each hold a
    ``take`` of their own, so the name alone is not enough.
    """
    lengths_of_sounds = defaultdict(list)  # by stem
    for recording in recordings:
        if not recording.midi and not is_pitch_track(recording.name):
            lengths_of_sounds[Path(recording.name).stem].append(recording.seconds)
    tracks = []
    for recording in recordings:
        if is_pitch_track(recording.name):
            lengths = lengths_of_sounds[stem_of(Path(recording.name))]
            if any(abs(seconds - recording.seconds) < _SAME_SECONDS for seconds in lengths):
                tracks.append(recording)
    return tracks


def _pattern(rank: int, found: FoundPattern, strands: Sequence[Strand], pieces: Sequence[int]) -> Pattern:
    """Convert a pattern that the analysis found into the public ``Pattern``, with its occurrences in order of place.

    Args:
        rank: its rank, from 1.
        found: its score, and a row for each occurrence: the strand's number, the start and the end in seconds, the nats
            saved, and the key in semitones. The others were aligned with the first, which becomes its query.
        strands: all of the collection's strands.
        pieces: for each strand, the number of its piece in the collection.
    """
    statements = []
    places = []  # the sort key of each statement: its piece, and then its start
    for number, start, end, _, key in found.occurrences.tolist():
        strand = strands[int(number)]
        statements.append(Statement(strand.recording.name, max(start, 0), min(end, strand.part.seconds), strand, key))
        places.append((pieces[int(number)], start))
    in_order = [statements[position] for position in sorted(range(len(places)), key=lambda position: places[position])]
    is_whole = is_whole_texture(statements)
    occurrences = tuple(_occurrence(statement, is_whole, in_order[0].key) for statement in in_order)
    return Pattern(rank, round(found.score, 2), occurrences, _as_query(statements[0], pattern_name(rank)))


def _as_query(statement: Statement, name: str) -> Melody:
    """Make a melody of a statement's notes. It is what a search looks for when the pattern is given as a query."""
    recording, part, notes = statement.strand
    inside = notes.pick((notes.starts >= statement.start) & (notes.starts < statement.end))
    melody = melody_of(name, inside, heard=not recording.midi)
    return replace(melody, source=recording.source, piece=part.origin.piece)


def _occurrence(statement: Statement, is_whole: bool, home_key: float) -> PatternOccurrence:
    """Convert a statement into the public ``PatternOccurrence``. Only one in written music gets a list of notes.

    Args:
        statement: the occurrence.
        is_whole: whether the pattern takes in every voice of the piece, and not only the statement's own strand.
        home_key: the ``key`` of the pattern's first occurrence, in semitones, from which transpositions are measured.
    """
    recording, part, _ = statement.strand
    notes = None
    if recording.midi:
        voice = statement.texture() if is_whole else statement.line()
        notes = tuple(map(Onset, voice.starts.round(3).tolist(), voice.pitches.round(2).tolist()))
    step = part.frame_seconds
    pitch = part.pitch(round(statement.start / step), round(statement.end / step))
    return PatternOccurrence(
        file=recording.name,
        start=round(statement.start, 3),
        end=round(statement.end, 3),
        transposition=round(statement.key - home_key, 1) + 0.0,  # adding zero turns -0.0 into 0.0
        track=part.origin.track,
        title=part.origin.title,
        notes=notes,
        _provenance=Provenance(recording.source, part.origin.piece, curve=PitchCurve(statement.start, step, pitch)),
    )
