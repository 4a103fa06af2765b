"""Choosing the track that has a piece's tune, for a query that is a MIDI file or a score.

Tracks are judged by their *leading line*, which is their top voice as ``lines.leading_line`` extracts it.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from melodyhmm.errors import InputError, printable
from melodyhmm.io.lines import leading_line
from melodyhmm.io.voices import Track, Voice, melody_of, overlaps, together
from melodyhmm.melody import Melody

# What the names of tracks say of them.
_TUNE_NAME = re.compile(
    r"""
      m[eé]lod
    | \b (lead | vo[ck]al | voice | vox | voix | voz | gesang | solo | tune | canto | cantus | sopran)
    | 旋律 | メロ      # "melody" in Chinese and Japanese
    """,
    re.IGNORECASE | re.VERBOSE,
)
_BACKING_NAME = re.compile(r"\b(back|bgv|harmon(y|ies)|chord|acc?omp|counter|pad\b|bass\b|descant)", re.IGNORECASE)
_BEAT_NAME = re.compile(r"click|metronom|count.?in|\bdrums?\b|percussion", re.IGNORECASE)

# General MIDI's programs, from 0.
_BASS_PROGRAMS = range(32, 40)
_PAD_AND_EFFECT_PROGRAMS = range(88, 104)
_BACKING_PROGRAMS = frozenset((*_BASS_PROGRAMS, *_PAD_AND_EFFECT_PROGRAMS))
_UNPITCHED_PROGRAMS = range(115, 128)

# A track as a user asks for it by number: "3", "channel4", or "track 3, channel 4 (Flute)" as the results print it.
_TRACK_PLACE = re.compile(
    r"""
    (?: (?:track\s*)? (?P<number>[0-9]{1,5}) )?
    ,? \s*
    (?: ch(?:annel)? \s* (?P<channel>[0-9]{1,2}) )?
    (?: [ ] \( .* \) )?     # its name, which is ignored
    """,
    re.VERBOSE,
)
_MOST_LISTED_TRACKS = 24  # the most tracks that an error message lists


@dataclass(frozen=True)
class _TuneChoiceRules:
    """The hand-set numbers that rule a track out as the tune."""

    # A tune has at least fewest_notes, and at least the longest line's count of notes over one of the divisors.
    fewest_notes: int = 3
    usual_divisor: int = 8  # the divisor for most tracks
    marked_divisor: int = 40  # the divisor for a track with lyrics or a tune's name, which may be shorter

    # A line with at least this many notes, on at most this many pitches, only keeps the beat.
    fewest_beat_notes: int = 8
    most_beat_pitches: int = 2


_RULES = _TuneChoiceRules()


class _TuneSigns(NamedTuple):
    """The evidence that a track has the tune.

    Tracks are compared as tuples, so a later field counts only where all the earlier ones are equal.

    Attributes:
        has_enough_notes: Whether its line is long enough, beside the longest, to be the tune.
        has_lyrics: Whether words are sung to it.
        has_tune_name: Whether it has a name such as "Melody" or "Vocal", and not one such as "Backing vocal".
        is_not_backing: Whether it has a tune's name, or else neither the name nor the instrument of an accompaniment.
        mean_pitch: The mean MIDI number of its line. The highest wins.
    """

    has_enough_notes: bool
    has_lyrics: bool
    has_tune_name: bool
    is_not_backing: bool
    mean_pitch: float


def tune_of(name: str, tracks: list[Track], wanted: int | str | None = None) -> Melody:
    """Make a melody of the leading line of the track that is likeliest to have the tune.

    If that track has neither lyrics nor a tune's name, and the tracks' lines never sound together, they are taken to
    hand the tune to each other, and the melody is all of them merged.

    Args:
        name: What to call the melody.
        tracks: The tracks of one piece.
        wanted: The user's ``query_track``: a number, a channel or a name. Only the tracks that fit it are considered.

    Returns:
        The melody. If it is from one of several tracks, its ``track`` says which.

    Raises:
        InputError: If no track fits ``wanted``.
    """
    allowed = tracks if wanted is None else _wanted_tracks(tracks, wanted)
    candidates = _candidate_lines(allowed)
    lines = [line for _, line in candidates]
    most_notes = max(len(line.starts) for line in lines)
    signs = [_tune_signs(track, line, most_notes) for track, line in candidates]
    best_signs = max(signs)
    track, line = candidates[signs.index(best_signs)]

    is_marked = best_signs.has_lyrics or best_signs.has_tune_name
    if len(lines) > 1 and not is_marked:
        relay, _ = together(lines)
        if not overlaps(relay).any():
            return melody_of(name, relay)
    description = _describe_track(track, tracks) if len(tracks) > 1 else None
    return replace(melody_of(name, line), track=description)


def _candidate_lines(tracks: list[Track]) -> list[tuple[Track, Voice]]:
    """Pair each track that could have the tune with its leading line.

    Where several channels have been merged into one track, which has channel 0, the separate channels are left out. So
    are clicks and drums, unless there is nothing else.
    """
    joined = {(track.number, track.program) for track in tracks if track.channel == 0}
    candidates = []
    for track in tracks:
        if track.channel and (track.number, track.program) in joined:
            continue
        line, _ = leading_line(track)
        candidates.append((track, line))
    melodic = [(track, line) for track, line in candidates if not _is_beat(track, line)]
    return melodic or candidates


def _is_beat(track: Track, line: Voice) -> bool:
    """Check whether a track is a click or a drum, by its instrument, its name or its lack of pitches."""
    if track.program in _UNPITCHED_PROGRAMS or _BEAT_NAME.search(track.name):
        return True
    if len(line.starts) < _RULES.fewest_beat_notes:
        return False
    return len(np.unique(line.pitches)) <= _RULES.most_beat_pitches


def _tune_signs(track: Track, line: Voice, most_notes: int) -> _TuneSigns:
    """Gather the evidence that a track has the tune, from the track and its leading ``line``.

    ``most_notes`` is the number of notes in the longest line of any candidate.
    """
    has_backing_name = bool(_BACKING_NAME.search(track.name))
    has_tune_name = bool(_TUNE_NAME.search(track.name)) and not has_backing_name
    seems_backing = has_backing_name or track.program in _BACKING_PROGRAMS
    divisor = _RULES.marked_divisor if has_tune_name or track.has_lyrics else _RULES.usual_divisor
    needed_notes = max(_RULES.fewest_notes, most_notes // divisor)
    return _TuneSigns(
        has_enough_notes=len(line.starts) >= min(needed_notes, most_notes),
        has_lyrics=track.has_lyrics,
        has_tune_name=has_tune_name,
        is_not_backing=has_tune_name or not seems_backing,
        mean_pitch=line.pitches.mean(),
    )


def _wanted_tracks(tracks: list[Track], wanted: int | str) -> list[Track]:
    """Find the tracks that the user's ``query_track`` means, or raise an ``InputError`` that lists the choices.

    It is read as a track's number, a channel or both, if it can be. Otherwise it is a name, in any case: the tracks
    with exactly that name are returned or, if there are none, those whose name contains it.
    """
    text = str(wanted).strip().casefold()
    place = _TRACK_PLACE.fullmatch(text)
    if place and (place["number"] or place["channel"]):
        found = tracks
        if place["number"]:
            found = [track for track in found if track.number == int(place["number"])]
        if place["channel"]:
            found = [track for track in found if track.channel == int(place["channel"])]
    else:
        found = [track for track in tracks if track.name.casefold() == text]
        if not found:
            found = [track for track in tracks if text in track.name.casefold()]
    if not found:
        descriptions = [_describe_track(track, tracks) for track in tracks[:_MOST_LISTED_TRACKS]]
        choices = "; ".join(dict.fromkeys(descriptions))
        raise InputError(f"query_track: no notes in '{printable(str(wanted)[:40])}'; choose among {choices}")
    return found


def _describe_track(track: Track, tracks: list[Track]) -> str:
    """Name one of the ``tracks`` for the user, as in ``track 3 (Flute)``, with its channel if the track has several."""
    description = f"track {track.number}"
    channels = {other.channel for other in tracks if other.number == track.number}
    if track.channel and len(channels) > 1:
        description += f", channel {track.channel}"
    if track.name:
        description += f" ({printable(track.name[:40])})"
    return description
