"""The other lines in which a tune may lie: the lower notes of chords, and voices that take turns or cross.

Each is one more row of notes to search, of which only the stretches that no earlier line has are kept.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, groupby

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.lines import top_voice
from melodyhmm.io.voices import CHORD_SECONDS, Track, Voice, overlaps, together

_RANKS = (-1, 1, 2, -2, 3)  # in a chord: from the top, or from the bottom
_CONTEXT, _FEWEST_PITCHES = 16, 4  # notes to each side of a new step; in a stretch
_MOST_PAIRED, _MOST_CLASHES = 12, 0.1  # tracks; the share of notes in which two that take turns sound together
_RELEASE_SECONDS = 0.09
_MOST_NOTES_A_NOTE = 3


def inner_lines(tracks: Sequence[Track], leading: Sequence[Voice]) -> list[list[Voice]]:
    """For each track, beside its ``leading`` line. One that passes between tracks goes with the first of them."""
    found: list[list[Voice]] = [[] for _ in tracks]
    if len(tracks) == 1 and len(leading[0].starts) == len(tracks[0].notes.starts):
        return found
    known = np.concatenate([_steps(line) for line in leading])
    room = _MOST_NOTES_A_NOTE * sum(len(track.notes.starts) for track in tracks)
    for owner, line in (*_across(tracks, leading), *_within(tracks)):
        stretches = list(_new_stretches(line, ~np.isin(steps := _steps(line), known)))
        if stretches and (room := room - sum(len(stretch.starts) for stretch in stretches)) >= 0:
            found[owner] += stretches
            known = np.concatenate((known, steps))
    return found


def _across(tracks: Sequence[Track], leading: Sequence[Voice]) -> Iterator[tuple[int, Voice]]:
    """The top line of each part's voices, of the whole piece, and of any two lines that take turns."""
    parts = [list(members) for _, members in groupby(range(len(tracks)), lambda at: tracks[at].number)]
    for members in dict.fromkeys(tuple(group) for group in (*parts, range(len(tracks))) if len(group) > 1):
        notes = together([leading[at] for at in members])[0]
        yield members[0], notes.pick(top_voice(notes))
    for one, other in combinations(range(len(tracks)) if 2 < len(tracks) <= _MOST_PAIRED else (), 2):
        notes = together((leading[one], leading[other]))[0]
        if overlaps(notes).sum() < _MOST_CLASHES * min(len(leading[one].starts), len(leading[other].starts)):
            yield one, notes.pick(top_voice(notes))


def _within(tracks: Sequence[Track]) -> Iterator[tuple[int, Voice]]:
    """A note of the same rank from each chord, or the nearest that it has. Notes that are held over do not count."""
    for owner, (starts, _, pitches) in enumerate(track.notes for track in tracks):
        chords = np.cumsum(np.diff(starts, prepend=-1.0) > CHORD_SECONDS)
        order = np.lexsort((-pitches, chords))
        firsts = np.flatnonzero(np.diff(chords, prepend=-1))
        sizes = np.diff(firsts, append=len(chords))
        for rank in _RANKS if sizes.max() > 1 else (-1,):
            if abs(rank) < sizes.max() or rank == -1:
                places = np.minimum(rank, sizes - 1) if rank >= 0 else np.maximum(sizes + rank, 0)
                yield owner, tracks[owner].notes.pick(order[firsts + places])
        yield owner, _tops_by_release(tracks[owner].notes)
        if len(top := top_voice(notes := tracks[owner].notes)) < len(starts) - _FEWEST_PITCHES:
            rest = notes.pick(np.delete(np.arange(len(starts)), top))  # a voice that moves under a held one
            yield owner, rest.pick(top_voice(rest))


def _tops_by_release(notes: Voice) -> Voice:
    """The highest of the notes that are let go together, however slowly their chord was rolled."""
    notes = notes.pick(np.argsort(notes.ends, kind="stable"))
    chords = np.cumsum(np.diff(notes.ends, prepend=-1.0) > _RELEASE_SECONDS)
    tops = notes.pick(np.lexsort((-notes.pitches, chords))[np.flatnonzero(np.diff(chords, prepend=-1))])
    return tops.pick(np.argsort(tops.starts, kind="stable"))


def _steps(line: Voice) -> NDArray:
    """A number for each pair of neighbours, the same wherever those two notes follow each other."""
    notes = (line.starts * 50).round().astype(np.int64) * 1024 + (line.pitches * 4).round().astype(np.int64)
    return notes[:-1] * 2_000_000_011 + notes[1:]


def _new_stretches(line: Voice, is_new: NDArray) -> Iterator[Voice]:
    new = np.flatnonzero(is_new)
    for steps in np.split(new, np.flatnonzero(np.diff(new) > 2 * _CONTEXT) + 1):
        if len(steps):
            stretch = line.pick(slice(max(0, steps[0] - _CONTEXT), steps[-1] + _CONTEXT + 2))
            if len(np.unique(stretch.pitches)) >= _FEWEST_PITCHES:
                yield stretch
