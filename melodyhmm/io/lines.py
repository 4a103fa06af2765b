"""Extracting the *leading line* of a track: the one sequence of notes in it that is likeliest to be heard as its tune.

``top_voice`` takes the highest note of each chord, and drops those that are only accompaniment. In MIDI,
``leading_line`` then turns each written-out trill or tremolo into one plain note.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.io.voices import CHORD_SECONDS, Track, Voice

_OCTAVE = 12  # semitones
_ROUNDING_SECONDS = 1e-6  # Times that are this close are the same time.


@dataclass(frozen=True)
class _LineRules:
    """The hand-set numbers that tell a track's tune from its chords, its accompaniment and its ornaments."""

    # A rolled chord is a quick run in one direction, whose notes are held.
    roll_step_seconds: float = 0.085  # the longest time between neighbouring onsets of a roll
    longest_roll_seconds: float = 0.45  # the longest time from a roll's first onset to its last
    roll_held_seconds: float = 0.06  # how long a roll's earlier notes must go on after a later onset
    roll_first_semitones: float = 2.5  # A roll's first interval is wider than this, unlike a scale's.
    roll_later_semitones: float = 0.5  # A later step only has to change the pitch.

    # Legato playing overlaps a little, and by steps rather than by wide leaps.
    wide_leap_semitones: float = 9
    leap_overlap_seconds: float = 0.02  # the most that legato overlaps across a wider fall
    step_overlap_seconds: float = 0.12  # the most that it overlaps across any other fall
    overlap_share: float = 0.15  # An overlap within this share of the earlier note's length is legato too.
    covered_share: float = 0.9  # A later note that is overlapped for more of its length is accompaniment.

    # An instrument rings on where nearly all notes outlast the next onset, and yet they move like a tune.
    ringing_reach: int = 5  # The two shares below are taken over this many notes to each side.
    outlast_seconds: float = 0.05  # how long a note must go on after the next onset to outlast it
    outlasting_share: float = 0.7  # More than this share of the notes must outlast the next onset.
    widest_usual_step_semitones: float = 4.5  # A narrower interval is usual in a tune.
    usual_step_share: float = 0.4  # More than this share of the intervals must be usual.

    # A filler is a note of the accompaniment that shows in a gap of the tune.
    dip_semitones: float = 7  # how far a filler lies, at least, below the line before it and after it
    dip_seconds: float = 1.2  # how far before and after it the line is looked at
    filler_margin_semitones: float = 2  # how far a filler may lie above the top of the accompaniment
    accompaniment_seconds: float = 2.0  # how far before and after it the accompaniment is looked at
    # Accompaniment lies at least this far below the tune, which is further than the tune's own thirds and sixths.
    accompaniment_semitones: float = 10

    # Ornaments are told by the time from one onset to the next.
    trill_seconds: float = 0.1
    fewest_in_a_trill: int = 5  # notes
    tremolo_seconds: float = 0.13
    fewest_in_a_tremolo: int = 4  # notes
    same_pitch_semitones: float = 0.3  # Bends leave a repeated note a little off.


_RULES = _LineRules()


def leading_line(track: Track) -> tuple[Voice, Voice]:
    """Split a track's notes into its leading line and the rest.

    Returns:
        The line, which has one note for each onset; and the notes that ``top_voice`` left out. In a MIDI track, each
        trill and each tremolo of the line is merged into one long note.
    """
    is_top = np.zeros(len(track.notes.starts), bool)
    is_top[top_voice(track.notes)] = True
    line = track.notes.pick(is_top)
    # MIDI has ornaments written out. A score, whose tracks have no channel, has signs for them.
    if track.channel is not None:
        line = _without_ornaments(line)
    return line, track.notes.pick(~is_top)


def top_voice(notes: Voice) -> NDArray:
    """Find the highest note of each chord, and leave out those that are only accompaniment.

    A chord's top note is accompaniment if it starts below the last note that was kept while that is still held, or if
    it lies in a gap of the tune and far below it. Notes that never overlap are all kept.

    Returns:
        The indices of the notes that are kept, in order.
    """
    is_one_at_a_time = (notes.ends[:-1] <= notes.starts[1:] + _ROUNDING_SECONDS).all()
    if is_one_at_a_time:
        return np.arange(len(notes.starts))

    # The loops read single values, which is quicker from lists than from arrays.
    starts = notes.starts.tolist()
    ends = notes.ends.tolist()
    pitches = notes.pitches.tolist()
    chords = _chords(starts, ends, pitches)
    tops = list(chords)
    ringing = _rings_on(notes.pick(np.array(tops)))

    kept = [tops[0]]
    for top, rings in zip(tops[1:], ringing[1:], strict=True):
        previous = kept[-1]
        fall = pitches[previous] - pitches[top]
        # Where notes ring on, an overlap says nothing, and only a very wide fall can be accompaniment.
        harmless_fall = _OCTAVE if rings else 0
        if fall > harmless_fall and _is_covered(starts, ends, previous, top, fall):
            continue
        kept.append(top)

    in_tunes_rolls: list[int] = []
    for top in kept:
        if _is_rolled_with_top(starts, pitches, chords[top]):
            in_tunes_rolls += chords[top]
    others = np.delete(np.arange(len(starts)), kept + in_tunes_rolls)
    return _without_fillers(notes, np.array(kept, np.int64), notes.pick(others))


def _is_covered(starts: list[float], ends: list[float], upper: int, lower: int, fall: float) -> bool:
    """Check whether a higher note is held over a later, lower one for longer than legato playing would explain.

    Args:
        starts: The onset of every note, in seconds.
        ends: The end of every note, in seconds.
        upper: The index of the earlier, higher note.
        lower: The index of the later, lower note.
        fall: The semitones from the higher note down to the lower.
    """
    overlap = ends[upper] - starts[lower]
    legato_overlap = _RULES.leap_overlap_seconds if fall > _RULES.wide_leap_semitones else _RULES.step_overlap_seconds
    if overlap > legato_overlap and overlap > _RULES.overlap_share * (ends[upper] - starts[upper]):
        return True
    return overlap > _RULES.covered_share * (ends[lower] - starts[lower])


def _chords(starts: list[float], ends: list[float], pitches: list[float]) -> dict[int, range]:
    """Group notes into chords, and map the index of each chord's highest note to those of all its notes.

    A note joins a chord if it starts within ``CHORD_SECONDS`` of the chord's first note and before that has ended, or
    if it continues a rolled chord. A lone note counts as a chord. The lists have a value for each note, in order of
    onset: seconds and MIDI numbers.
    """
    chords = {}
    count = len(starts)
    first = 0
    while first < count:
        together_until = min(starts[first] + CHORD_SECONDS, ends[first] - _ROUNDING_SECONDS)
        top = first
        note = first + 1
        while note < count and (starts[note] < together_until or _continues_roll(starts, ends, pitches, first, note)):
            if pitches[note] > pitches[top]:
                top = note
            note += 1
        chords[top] = range(first, note)
        first = note
    return chords


def _is_rolled_with_top(starts: list[float], pitches: list[float], chord: range) -> bool:
    """Check whether a chord is rolled, and has no gap under its highest note that would set that note apart.

    Such a chord moves up and down with the tune, so its lower notes do not show where the accompaniment lies.
    """
    if starts[chord[-1]] - starts[chord[0]] < CHORD_SECONDS:
        return False
    *_, second, highest = sorted(pitches[note] for note in chord)
    return highest - second < _RULES.accompaniment_semitones


def _continues_roll(starts: list[float], ends: list[float], pitches: list[float], first: int, note: int) -> bool:
    """Check whether a note is the next of a rolled chord, whose notes are struck one after another and all held.

    It is if it comes soon after both the note before and the chord's first, while those two are still held, and leaps
    on in the same direction. The leap must be wide enough to tell a roll from a quick scale.

    Args:
        starts: The onset of every note, in seconds.
        ends: The end of every note, in seconds.
        pitches: The MIDI number of every note.
        first: The index of the chord's first note.
        note: The index of the note to test. The chord so far runs from ``first`` to ``note - 1``.
    """
    previous = note - 1
    onset = starts[note]
    if onset - starts[previous] >= _RULES.roll_step_seconds or onset - starts[first] >= _RULES.longest_roll_seconds:
        return False
    if min(ends[first], ends[previous]) <= onset + _RULES.roll_held_seconds:
        return False
    step = pitches[note] - pitches[previous]
    span_so_far = pitches[previous] - pitches[first]
    keeps_direction = step * span_so_far >= 0
    smallest_step = _RULES.roll_first_semitones if span_so_far == 0 else _RULES.roll_later_semitones
    return keeps_direction and abs(step) > smallest_step


def _rings_on(tops: Voice) -> list[bool]:
    """Mark the notes around which the instrument keeps sounding after the next onset, as a harp does.

    There an overlap is no sign of accompaniment. A note is marked if, among its neighbours, most notes outlast the next
    onset and yet enough intervals are small, as in a tune.

    Args:
        tops: The highest note of each chord.

    Returns:
        A flag for each of those notes.
    """
    if len(tops.starts) < 3:
        return [False] * len(tops.starts)
    outlasts_next = tops.ends[:-1] - tops.starts[1:] > _RULES.outlast_seconds
    is_usual_step = np.abs(np.diff(tops.pitches)) < _RULES.widest_usual_step_semitones
    # There is one step fewer than there are notes, so the padding in front is longer by one.
    reach = _RULES.ringing_reach
    padded = np.pad(np.stack((outlasts_next, is_usual_step)), ((0, 0), (reach + 1, reach)), "reflect")
    outlasting_shares, usual_step_shares = sliding_window_view(padded, 2 * reach + 1, axis=1).mean(axis=2)
    rings = (outlasting_shares > _RULES.outlasting_share) & (usual_step_shares > _RULES.usual_step_share)
    return rings.tolist()


def _without_fillers(notes: Voice, kept: NDArray, others: Voice) -> NDArray:
    """Drop the fillers from a line: notes of the accompaniment that are on top only because the tune has a gap.

    A filler lies far below the line's highest notes both before and after it, and about as low as the accompaniment
    nearby.

    Args:
        notes: All the notes of the track.
        kept: The indices of those that make up the line so far.
        others: The notes that may be accompaniment.

    Returns:
        The indices in ``kept`` that are not fillers.
    """
    line = notes.pick(kept)
    highest_before = _highest_between(line, line.starts - _RULES.dip_seconds, line.starts)
    highest_after = _highest_between(line, line.starts, line.starts + _RULES.dip_seconds)
    dips = np.minimum(highest_before, highest_after) - line.pitches

    accompaniment = _accompaniment_under(line, others)
    reach = _RULES.accompaniment_seconds
    accompaniment_tops = _highest_between(accompaniment, line.starts - reach, line.starts + reach)
    is_above_accompaniment = line.pitches > accompaniment_tops + _RULES.filler_margin_semitones
    return kept[(dips < _RULES.dip_semitones) | is_above_accompaniment]


def _accompaniment_under(line: Voice, others: Voice) -> Voice:
    """Select the notes of ``others`` that lie far below the line, and so are accompaniment.

    Each is compared with the latest note of the line at its onset. One that is a whole number of octaves lower and ends
    at the same time only doubles the line, and is left out.
    """
    latest_in_line = line.starts.searchsorted(others.starts + CHORD_SECONDS) - 1
    above = line.pick(latest_in_line.clip(0))
    depths = above.pitches - others.pitches
    ends_together = np.abs(above.ends - others.ends) < 2 * CHORD_SECONDS
    is_doubling = (depths % _OCTAVE == 0) & ends_together
    return others.pick((depths >= _RULES.accompaniment_semitones) & ~is_doubling)


def _highest_between(notes: Voice, earliest: NDArray, latest: NDArray) -> NDArray:
    """Find, for each of several stretches of time, the highest pitch among the notes that start in it.

    Args:
        notes: The notes to look among.
        earliest: ``[stretches]``, the start of each stretch in seconds.
        latest: ``[stretches]``, the end of each. Both ends are included.

    Returns:
        ``[stretches]``, MIDI numbers, with minus infinity where no note starts.
    """
    firsts = notes.starts.searchsorted(earliest)
    stops = notes.starts.searchsorted(latest, "right")
    # reduceat goes from each index to the next, so every second result is a stretch's. The value that is appended
    # lets a stretch stop after the last note.
    bounds = np.column_stack((firsts, stops)).ravel()
    pitches = np.r_[notes.pitches, -np.inf]
    highest = np.maximum.reduceat(pitches, bounds)[::2]
    return np.where(firsts < stops, highest, -np.inf)


def _without_ornaments(line: Voice) -> Voice:
    """Make one long note of each trill and each tremolo. A trill gets the lower of its two pitches."""
    gaps = np.diff(line.starts)
    # With too few quick notes for even one ornament, there is nothing to do.
    if np.count_nonzero(gaps < _RULES.tremolo_seconds) < _RULES.fewest_in_a_tremolo - 1:
        return line
    steps = np.diff(line.pitches)
    joins_previous = _tremolo_repeats(gaps, steps)
    pitches = line.pitches.copy()
    for first, stop in _trills(gaps, steps):
        joins_previous[first + 1 : stop] = True
        pitches[first] = min(pitches[first], pitches[first + 1])
    firsts = np.flatnonzero(~joins_previous)
    ends = np.maximum.reduceat(line.ends, firsts)
    return Voice(line.starts[firsts], ends, pitches[firsts])


def _trills(gaps: NDArray, steps: NDArray) -> list[tuple[int, int]]:
    """Find quick alternations between two pitches that are a semitone or a tone apart.

    Args:
        gaps: ``[notes - 1]``, the seconds from each onset to the next.
        steps: ``[notes - 1]``, the semitones from each note to the next.

    Returns:
        For each trill, the index of its first note and the index after its last.
    """
    # Intervals between 0.5 and 2.5 semitones count, so that the notes may be a little bent.
    is_semitone_or_tone = np.abs(np.abs(steps) - 1.5) < 1
    is_shake = (gaps < _RULES.trill_seconds) & is_semitone_or_tone
    comes_back = np.abs(steps[:-1] + steps[1:]) < _RULES.same_pitch_semitones
    trills = []
    for first, run_stop in _runs(is_shake[:-1] & is_shake[1:] & comes_back):
        last = run_stop + 1  # Value i of the run compares notes i, i + 1 and i + 2.
        if last + 1 - first < _RULES.fewest_in_a_trill:
            continue
        # A long last note is the note that the trill leads to.
        is_last_long = last < len(gaps) and gaps[last] > 2 * _RULES.trill_seconds
        stop = last if is_last_long else last + 1
        trills.append((first, stop))
    return trills


def _tremolo_repeats(gaps: NDArray, steps: NDArray) -> NDArray:
    """Mark the notes that only strike the note before again, as part of a tremolo.

    Args:
        gaps: ``[notes - 1]``, the seconds from each onset to the next.
        steps: ``[notes - 1]``, the semitones from each note to the next.

    Returns:
        ``[notes]``, true for each note that should be merged into the one before it.
    """
    is_quick = gaps < _RULES.tremolo_seconds
    is_repeat = is_quick & (np.abs(steps) < _RULES.same_pitch_semitones)
    follows_repeat = np.r_[False, is_repeat[:-1]]
    marks = np.zeros(len(gaps) + 1, bool)
    # In a tremolo passage every note is struck again, though a short one only once. So a passage goes on through
    # single changes of pitch, and if it has one full tremolo, all its repeated notes are marked.
    for first, stop in _runs(is_repeat | (is_quick & follows_repeat)):
        repeats = is_repeat[first:stop]
        if any(end - start >= _RULES.fewest_in_a_tremolo - 1 for start, end in _runs(repeats)):
            marks[first + 1 : stop + 1] = repeats
    return marks


def _runs(marks: NDArray) -> list[tuple[int, int]]:
    """Find each run of true values, as its first index and the index after its last."""
    changes = np.diff(marks, prepend=False, append=False)
    edges = np.flatnonzero(changes).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
