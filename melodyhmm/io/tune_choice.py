"""Which of a piece's tracks has the tune."""

import re
from dataclasses import replace

import numpy as np

from melodyhmm.errors import InputError, printable
from melodyhmm.io.lines import leading_line
from melodyhmm.io.voices import Track, Voice, melody_of, overlaps, together
from melodyhmm.melody import Melody

_TUNE_NAME = re.compile(
    r"m[eé]lod|\b(lead|vo[ck]al|voice|vox|voix|voz|gesang|solo|tune|canto|cantus|sopran)|旋律|メロ", re.I
)
_OTHER_NAME = re.compile(r"\b(back|bgv|harmon(y|ies)|chord|acc?omp|counter|pad\b|bass\b|descant)", re.I)
_NO_TUNE_NAME = re.compile(r"click|metronom|count.?in|\bdrums?\b|percussion", re.I)
_BACKING_PROGRAMS = frozenset((*range(32, 40), *range(88, 104)))  # basses, pads and effects
_UNPITCHED_PROGRAMS = range(115, 128)
_MOST_LISTED = 24


def tune_of(name: str, tracks: list[Track], wanted: int | str | None = None) -> Melody:
    """The line of the likeliest track, among all or among those that ``wanted`` names."""
    allowed = tracks if wanted is None else _named(tracks, wanted)
    joined = {(track.number, track.program) for track in allowed if track.channel == 0}
    allowed = [track for track in allowed if not track.channel or (track.number, track.program) not in joined]
    lines = [(track, leading_line(track)[0]) for track in allowed]
    lines = [(track, line) for track, line in lines if not _is_beat(track, line)] or lines
    most = max(len(line.starts) for _, line in lines)

    def likelihood(pair: tuple[Track, Voice]) -> tuple[float, ...]:
        track, line = pair
        backing = bool(_OTHER_NAME.search(track.name))
        named = bool(_TUNE_NAME.search(track.name)) and not backing
        enough = len(line.starts) >= min(most, max(3, most // (40 if named or track.has_lyrics else 8)))
        plain = named or not (backing or track.program in _BACKING_PROGRAMS)
        return enough, track.has_lyrics, named, plain, line.pitches.mean()

    track, line = max(lines, key=likelihood)
    relay, is_marked = together([line for _, line in lines])[0], any(likelihood((track, line))[1:3])
    if len(lines) > 1 and not is_marked and not overlaps(relay).any():  # the tracks take turns
        return melody_of(name, relay)
    return replace(melody_of(name, line), track=describe(track, tracks) if len(tracks) > 1 else None)


def describe(track: Track, tracks: list[Track]) -> str:
    """As in ``track 3 (Flute)``, with the channel where the track has several."""
    shared = bool(track.channel) and len({other.channel for other in tracks if other.number == track.number}) > 1
    name = f" ({printable(track.name[:40])})" if track.name else ""
    return f"track {track.number}" + f", channel {track.channel}" * shared + name


def _named(tracks: list[Track], wanted: int | str) -> list[Track]:
    text = str(wanted).strip().casefold()
    place = re.fullmatch(r"(?:(?:track\s*)?([0-9]{1,5}))?,?\s*(?:ch(?:annel)?\s*([0-9]{1,2}))?(?: \(.*\))?", text)
    if place and any(place.groups()):
        number, channel = (digits and int(digits) for digits in place.groups())
        found = [track for track in tracks if number in (None, track.number) and channel in (None, track.channel)]
    else:
        found = [track for track in tracks if track.name.casefold() == text]
        found = found or [track for track in tracks if text in track.name.casefold()]
    if not found:
        listed = "; ".join(dict.fromkeys(describe(other, tracks) for other in tracks[:_MOST_LISTED]))
        raise InputError(f"query_track: no notes in '{printable(str(wanted)[:40])}'; choose among {listed}")
    return found


def _is_beat(track: Track, line: Voice) -> bool:
    if track.program in _UNPITCHED_PROGRAMS or _NO_TUNE_NAME.search(track.name):
        return True
    return len(line.starts) >= 8 and len(np.unique(line.pitches)) <= 2
