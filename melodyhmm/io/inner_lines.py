"""Finding where a tune may lie other than in a track's leading line, which is its top voice.

These *inner lines* are the lower notes of chords, and voices that take turns or cross. Each adds to the notes that must
be searched, so only the stretches that no earlier line has are kept. A *step* is a pair of notes that follow each other
in a line, and a stretch is new if it has a step that no earlier line has.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations, groupby

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.lines import top_voice
from melodyhmm.io.voices import CHORD_SECONDS, Track, Voice, overlaps, together

_BASS_RANK = -1

# A step's number tells onsets apart to a fiftieth of a second, and pitches to a quarter of a semitone.
_TICKS_A_SECOND = 50
_LEVELS_A_SEMITONE = 4
_PITCH_LEVELS = 1024  # more than any pitch, counted in quarters of a semitone
_PAIRING_FACTOR = 2_000_000_011  # more than any note's number, so that two can be packed without a clash


@dataclass(frozen=True)
class _InnerLineRules:
    """The hand-set numbers that say which inner lines are tried, and how much of them is kept."""

    # The places in a chord that are tried, in order: 1 is next under the top, and -1 is the bottom.
    ranks: tuple[int, ...] = (_BASS_RANK, 1, 2, -2, 3)
    # This many notes are kept to each side of a new step, so that a tune that runs through the step is whole.
    context_notes: int = 16
    # A stretch with fewer different pitches holds no tune.
    fewest_pitches: int = 4
    # Pairs of tracks are tried only in a piece of at most this many tracks, because their count grows with the square.
    most_paired_tracks: int = 12
    # Two lines take turns if they sound together in less than this share of the shorter one's notes.
    most_clashing_share: float = 0.1
    # Notes that end this close together are let go as one chord.
    release_seconds: float = 0.09
    # The inner lines have at most this many notes for each note of the piece, which bounds the cost of a search.
    most_notes_a_note: int = 3


_RULES = _InnerLineRules()


def inner_lines(tracks: Sequence[Track], leading: Sequence[Voice]) -> list[list[Voice]]:
    """Find the stretches of notes that are worth searching beside the tracks' leading lines.

    Lines across tracks are tried first, and then those within each track. The search stops at the first line that would
    bring the total past ``most_notes_a_note`` times the piece's notes.

    Args:
        tracks: The tracks of one piece.
        leading: The leading line of each track.

    Returns:
        For each track, its stretches. A line that passes between tracks goes with the first of them.
    """
    found: list[list[Voice]] = [[] for _ in tracks]
    is_bare_tune = len(tracks) == 1 and len(leading[0].starts) == len(tracks[0].notes.starts)
    if is_bare_tune:
        return found

    known_steps = np.concatenate([_step_numbers(line) for line in leading])
    note_count = sum(len(track.notes.starts) for track in tracks)
    notes_left = _RULES.most_notes_a_note * note_count
    for owner, line in chain(_lines_across_tracks(tracks, leading), _lines_within_tracks(tracks)):
        steps = _step_numbers(line)
        stretches = _new_stretches(line, is_new=~np.isin(steps, known_steps))
        if not stretches:
            continue
        notes_left -= sum(len(stretch.starts) for stretch in stretches)
        if notes_left < 0:
            break
        found[owner] += stretches
        known_steps = np.concatenate((known_steps, steps))
    return found


def _lines_across_tracks(tracks: Sequence[Track], leading: Sequence[Voice]) -> Iterator[tuple[int, Voice]]:
    """Yield the lines that pass between tracks, each after the index of the first track that it draws on.

    Each is the top voice of several tracks' ``leading`` lines merged: those of one part, of the whole piece, or of any
    two tracks that take turns.
    """
    for members in _groups_of_tracks(tracks):
        notes, _ = together([leading[member] for member in members])
        yield members[0], _top_line(notes)

    # With only two tracks, their pair is the whole piece, which has been yielded above.
    if not 2 < len(tracks) <= _RULES.most_paired_tracks:
        return
    for one, other in combinations(range(len(tracks)), 2):
        notes, _ = together((leading[one], leading[other]))
        shorter_count = min(len(leading[one].starts), len(leading[other].starts))
        if overlaps(notes).sum() < _RULES.most_clashing_share * shorter_count:
            yield one, _top_line(notes)


def _groups_of_tracks(tracks: Sequence[Track]) -> list[list[int]]:
    """List the groups of tracks to merge, as indices: each part that has several tracks, and then the whole piece.

    A part is the neighbouring tracks with one ``number``: the voices of a score's part, or the channels of a MIDI
    track.
    """
    whole_piece = list(range(len(tracks)))
    groups = [list(members) for _, members in groupby(whole_piece, key=lambda index: tracks[index].number)]
    if len(groups) > 1:
        groups.append(whole_piece)
    return [members for members in groups if len(members) > 1]


def _lines_within_tracks(tracks: Sequence[Track]) -> Iterator[tuple[int, Voice]]:
    """Yield the lines that lie inside each track, each after the index of its track.

    They are the lines of each chord's bass and inner notes, the tops of the notes that are released together, and the
    top voice of what is left when the track's own top voice is taken away.
    """
    for owner, track in enumerate(tracks):
        notes = track.notes
        for line in _lines_by_rank(notes):
            yield owner, line
        yield owner, _tops_by_release(notes)

        # A voice may move under one that is held.
        top = top_voice(notes)
        count = len(notes.starts)
        if count - len(top) > _RULES.fewest_pitches:
            under_top = np.delete(np.arange(count), top)
            yield owner, _top_line(notes.pick(under_top))


def _top_line(notes: Voice) -> Voice:
    return notes.pick(top_voice(notes))


def _lines_by_rank(notes: Voice) -> Iterator[Voice]:
    """Yield a line for each of ``_RULES.ranks``, made of the note at that place in every chord.

    Rank 1 is the second note from the top, and -1 is the lowest. A chord that is too small gives the nearest note that
    it has. Apart from the bass, a rank is skipped unless some chord has more than ``abs(rank)`` notes.

    A chord is the notes that start together. Notes that are held over from an earlier one do not count.
    """
    order, firsts = _chords_from_top(notes.starts, notes.pitches, CHORD_SECONDS)
    sizes = np.diff(firsts, append=len(order))
    largest_size = sizes.max()
    for rank in _RULES.ranks:
        if abs(rank) >= largest_size and rank != _BASS_RANK:
            continue
        places = np.minimum(rank, sizes - 1) if rank >= 0 else np.maximum(sizes + rank, 0)
        yield notes.pick(order[firsts + places])


def _tops_by_release(notes: Voice) -> Voice:
    """Take the highest of each group of notes that are let go together, however slowly their chord was rolled."""
    by_end = notes.pick(np.argsort(notes.ends, kind="stable"))
    order, firsts = _chords_from_top(by_end.ends, by_end.pitches, _RULES.release_seconds)
    tops = by_end.pick(order[firsts])
    return tops.pick(np.argsort(tops.starts, kind="stable"))


def _chords_from_top(times: NDArray, pitches: NDArray, gap_seconds: float) -> tuple[NDArray, NDArray]:
    """Group notes into chords, of which a new one begins wherever the sorted ``times`` leave more than a gap.

    Returns:
        ``[notes]``, the notes' indices, chord by chord and from the top of each; and ``[chords]``, the place in that
        order at which each chord begins.
    """
    begins_chord = np.diff(times, prepend=-1.0) > gap_seconds
    chords = np.cumsum(begins_chord)
    order = np.lexsort((-pitches, chords))
    firsts = np.flatnonzero(np.diff(chords, prepend=-1))
    return order, firsts


def _step_numbers(line: Voice) -> NDArray:
    """Encode each pair of neighbouring notes as one integer, so that lines can be compared with ``np.isin``.

    A note's rounded onset and pitch are packed into one number, and then the numbers of the two notes are packed
    likewise. So a step has the same number in any line where those two notes follow each other.

    Returns:
        ``[notes - 1]``, int64.
    """
    ticks = (line.starts * _TICKS_A_SECOND).round().astype(np.int64)
    levels = (line.pitches * _LEVELS_A_SEMITONE).round().astype(np.int64)
    note_numbers = ticks * _PITCH_LEVELS + levels
    return note_numbers[:-1] * _PAIRING_FACTOR + note_numbers[1:]


def _new_stretches(line: Voice, is_new: NDArray) -> list[Voice]:
    """Cut out the stretches of a line around its new steps, with ``context_notes`` more notes to each side.

    New steps that are at most twice that far apart share a stretch. A stretch with fewer than ``fewest_pitches``
    different pitches is dropped, because it holds no tune.

    Args:
        line: The line to cut.
        is_new: ``[notes - 1]``, whether no earlier line has the step from each note to the next.
    """
    new_steps = np.flatnonzero(is_new)
    if not len(new_steps):
        return []
    context = _RULES.context_notes
    breaks = np.flatnonzero(np.diff(new_steps) > 2 * context) + 1
    stretches = []
    for steps in np.split(new_steps, breaks):
        first = max(0, steps[0] - context)
        stop = steps[-1] + 2 + context  # A step has two notes.
        stretch = line.pick(slice(first, stop))
        if len(np.unique(stretch.pitches)) >= _RULES.fewest_pitches:
            stretches.append(stretch)
    return stretches
