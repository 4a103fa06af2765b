"""Removing the notes that nobody meant to be heard as notes. There are three kinds of these *phantoms*.

A *keyswitch* is a key that tells a sampler how to play the next notes. An *echo* is a note written out again, later and
quieter, to imitate a delay. A *ghost* is a faint note that an automatic transcriber has made of an overtone or a noise.

A *stroke* is one press of a key. The lists of strokes here are those of one channel of a track, in order of onset.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from melodyhmm.io.midi.keys import Stroke
from melodyhmm.io.voices import CHORD_SECONDS

_OVERTONES = (12, 19, 24, 28, 31, 34, 36)  # the second to eighth partials, in semitones above their note
_OCTAVE = 12  # semitones


@dataclass(frozen=True)
class _PhantomRules:
    """The hand-set numbers that tell keyswitches, echoes and ghosts from notes."""

    # Keyswitches lie at an end of the keyboard, far from the notes.
    switch_gap_keys: int = 17  # the least gap between keyswitches and notes, in semitones
    lowest_high_switch: int = 84  # C6
    highest_low_switch: int = 35  # B1
    # They use too few keys to be a tune, or else nearly all come just ahead of a note.
    few_switch_keys: int = 3
    leading_share: float = 0.9  # the least share of them that must come ahead of a note
    shortest_lead_seconds: float = 0.004
    longest_lead_seconds: float = 0.25

    # A stroke could be an echo of one of the latest strokes of its key, if it is a little quieter.
    echo_reach: int = 6  # how many earlier strokes of the key are looked at
    quieter_share: float = 0.92  # An echo has at most this share of the earlier stroke's velocity.
    longest_delay_seconds: float = 2.0
    # There are echoes if enough strokes share one delay, and they are far quieter on the whole.
    delay_slack_seconds: float = 0.015  # Delays that are this close count as one.
    fewest_echoes: int = 5
    echoed_share: float = 0.4  # the least share of all the strokes that must have that delay
    faint_echo_share: float = 0.75  # The echoes' mean velocity is under this share of the other strokes'.

    # A ghost has at most this share of the velocity of a note under it.
    overtone_ghost_share: float = 0.6  # the share where the ghost lies at one of that note's overtones
    other_ghost_share: float = 0.4  # the share at any other interval
    # A track with more than this share of ghosts came from a transcriber.
    transcribed_share: float = 0.08
    break_seconds: float = 0.05  # A transcriber leaves gaps shorter than this in long notes.


_RULES = _PhantomRules()


def without_phantoms(strokes: list[Stroke]) -> list[Stroke]:
    """Drop the keyswitches, echoes and ghosts from a channel's strokes.

    Many ghosts show that the notes came from a transcriber, which also breaks long notes. Those are then joined again.
    """
    played = _without_echoes(_without_keyswitches(strokes))
    real = _without_ghosts(played)
    ghost_count = len(played) - len(real)
    if ghost_count > max(1, _RULES.transcribed_share * len(played)):
        return _with_breaks_mended(real)
    return real


def _without_keyswitches(strokes: list[Stroke]) -> list[Stroke]:
    """Look at each wide gap between the keys that are used, and drop the strokes beyond it if they are keyswitches."""
    keys = sorted({stroke.key for stroke in strokes})
    for key_below, key_above in pairwise(keys):
        if key_above - key_below < _RULES.switch_gap_keys:
            continue
        low = [stroke for stroke in strokes if stroke.key <= key_below]
        high = [stroke for stroke in strokes if stroke.key >= key_above]
        if key_below <= _RULES.highest_low_switch and _are_keyswitches(low, notes=high):
            strokes = high
        elif key_above >= _RULES.lowest_high_switch and _are_keyswitches(high, notes=low):
            strokes = low
    return strokes


def _are_keyswitches(suspects: list[Stroke], notes: list[Stroke]) -> bool:
    """Check whether the ``suspects``, which lie at an end of the keyboard, are keyswitches for the ``notes``.

    They must be no more numerous than the notes, and span less than an octave. They must also either use very few keys,
    or nearly all come just ahead of a note.
    """
    if not 0 < len(suspects) <= len(notes):
        return False
    keys = {suspect.key for suspect in suspects}
    if max(keys) - min(keys) >= _OCTAVE:
        return False
    if len(keys) <= _RULES.few_switch_keys:
        return True

    onsets = [note.start for note in notes]
    onsets.append(math.inf)
    leading_count = 0
    for suspect in suspects:
        next_onset = onsets[bisect_left(onsets, suspect.start - CHORD_SECONDS)]
        if _RULES.shortest_lead_seconds < next_onset - suspect.start < _RULES.longest_lead_seconds:
            leading_count += 1
    return leading_count >= _RULES.leading_share * len(suspects)


def _without_echoes(strokes: list[Stroke]) -> list[Stroke]:
    """Drop the echoes, if the strokes have any.

    There are echoes if many strokes repeat a key more quietly after one and the same delay. Every quieter repeat at
    that delay or a multiple of it is then dropped, provided that on average they are far quieter than the rest.
    """
    velocities = {stroke.velocity for stroke in strokes}
    if len(velocities) < 2:
        return strokes
    repeats = _quieter_repeats(strokes)
    needed_count = max(_RULES.fewest_echoes, _RULES.echoed_share * len(strokes))
    delay = _shared_delay([seconds for seconds, _ in repeats], needed_count)
    if delay is None:
        return strokes

    echoes = set()
    for seconds, index in repeats:
        # The error of the delay adds up over its multiples, so the tolerance grows with them.
        multiple = round(seconds / delay)
        if abs(seconds - delay * multiple) < _RULES.delay_slack_seconds * multiple:
            echoes.add(index)
    kept = [stroke for index, stroke in enumerate(strokes) if index not in echoes]

    # A tune's own notes may come in pairs, but an echo repeats every key and stays far quieter.
    echo_velocity = fmean(strokes[index].velocity for index in echoes)
    kept_velocity = fmean(stroke.velocity for stroke in kept)
    return kept if echo_velocity < _RULES.faint_echo_share * kept_velocity else strokes


def _quieter_repeats(strokes: list[Stroke]) -> list[tuple[float, int]]:
    """Pair each stroke with each recent and louder stroke of its key.

    Returns:
        For each pair, the seconds between the two, and the index of the later one.
    """
    repeats = []
    earlier_by_key: defaultdict[int, list[Stroke]] = defaultdict(list)
    for index, stroke in enumerate(strokes):
        same_key = earlier_by_key[stroke.key]
        for earlier in same_key[-_RULES.echo_reach :]:
            if stroke.velocity > _RULES.quieter_share * earlier.velocity:
                continue
            seconds = stroke.start - earlier.start
            if CHORD_SECONDS < seconds < _RULES.longest_delay_seconds:
                repeats.append((seconds, index))
        same_key.append(stroke)
    return repeats


def _shared_delay(delays: list[float], needed_count: float) -> float | None:
    """Find the commonest of some ``delays``, in seconds.

    Returns:
        The middle of the window, ``delay_slack_seconds`` wide, that holds the most delays; or ``None`` if it holds
        fewer than ``needed_count``.
    """
    if len(delays) < needed_count:
        return None
    delays = sorted(delays)
    width = _RULES.delay_slack_seconds
    counts = [bisect_left(delays, delay + width) - index for index, delay in enumerate(delays)]
    most = max(counts)
    if most < needed_count:
        return None
    return delays[counts.index(most)] + width / 2


def _without_ghosts(strokes: list[Stroke]) -> list[Stroke]:
    """Drop the strokes that are much fainter than a lower note during which they begin."""
    if not strokes:
        return strokes
    velocities = [stroke.velocity for stroke in strokes]
    loudest_ghost = _RULES.overtone_ghost_share * max(velocities)
    if min(velocities) > loudest_ghost:
        return strokes

    kept = []
    latest_by_key: dict[int, Stroke] = {}
    begun_count = 0
    for stroke in strokes:
        # A ghost may begin a moment before its note, so the rest of the stroke's chord counts as begun.
        while begun_count < len(strokes) and strokes[begun_count].start <= stroke.start + CHORD_SECONDS:
            begun = strokes[begun_count]
            latest_by_key[begun.key] = begun
            begun_count += 1
        if stroke.velocity > loudest_ghost or not any(_is_ghost_of(stroke, note) for note in latest_by_key.values()):
            kept.append(stroke)
    return kept


def _is_ghost_of(suspect: Stroke, note: Stroke) -> bool:
    """Check whether a stroke is much fainter than a lower note that sounds through at least its first half."""
    if note.key >= suspect.key or note.end < (suspect.start + suspect.end) / 2:
        return False
    is_overtone = suspect.key - note.key in _OVERTONES
    share = _RULES.overtone_ghost_share if is_overtone else _RULES.other_ghost_share
    return suspect.velocity <= note.velocity * share


def _with_breaks_mended(strokes: list[Stroke]) -> list[Stroke]:
    """Join each stroke to the one before of its key, if only a moment lies between them and it is no louder."""
    kept: list[Stroke] = []
    latest_index_by_key: dict[int, int] = {}
    for stroke in strokes:
        index = latest_index_by_key.get(stroke.key)
        if index is not None and _resumes(stroke, kept[index]):
            kept[index] = kept[index]._replace(end=stroke.end)
        else:
            latest_index_by_key[stroke.key] = len(kept)
            kept.append(stroke)
    return kept


def _resumes(stroke: Stroke, earlier: Stroke) -> bool:
    """Check whether a stroke only continues an ``earlier`` one of its key: it follows a tiny gap, and is no louder."""
    return 0 < stroke.start - earlier.end < _RULES.break_seconds and stroke.velocity <= earlier.velocity
