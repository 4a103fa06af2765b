"""Notes that nobody meant to be heard: a sampler's keyswitches, written-out echoes, and a transcriber's ghosts."""

from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise
from statistics import fmean

from melodyhmm.io.midi.keys import Stroke
from melodyhmm.io.voices import CHORD_SECONDS

_OVERTONES = (12, 19, 24, 28, 31, 34, 36)  # semitones
_FAINT_OVERTONE, _FAINT = 0.6, 0.4  # shares of the velocity of the note below
_TRANSCRIBED_SHARE, _BREAK_SECONDS = 0.08, 0.05
_SWITCH_GAP, _LOWEST_HIGH_SWITCH, _HIGHEST_LOW_SWITCH = 17, 84, 35  # keys
_QUIETER, _FAINT_ECHO, _ECHOED_SHARE, _FEWEST_ECHOES, _ECHO_REACH = 0.92, 0.75, 0.4, 5, 6
_LONGEST_DELAY, _DELAY_SLACK = 2.0, 0.015  # seconds
_FEW_SWITCHES, _MOST_LEAD_SECONDS = 3, 0.25


def without_phantoms(strokes: list[Stroke]) -> list[Stroke]:
    played = _without_echoes(_without_keyswitches(strokes))
    real = _without_ghosts(played)
    return _mended(real) if len(played) - len(real) > max(1, _TRANSCRIBED_SHARE * len(played)) else real


def _without_echoes(strokes: list[Stroke]) -> list[Stroke]:
    """An echo is a quieter strike of the same key, after a delay that most of the loud notes share."""
    if len({stroke.velocity for stroke in strokes}) < 2:
        return strokes
    recent, delays = defaultdict[int, list[Stroke]](list), list[tuple[float, int]]()
    for at, stroke in enumerate(strokes):
        louder = (s for s in recent[stroke.key][-_ECHO_REACH:] if stroke.velocity <= _QUIETER * s.velocity)
        delays += [(delay, at) for s in louder if CHORD_SECONDS < (delay := stroke.start - s.start) < _LONGEST_DELAY]
        recent[stroke.key].append(stroke)
    if len(delays) < max(_FEWEST_ECHOES, _ECHOED_SHARE * len(strokes)):
        return strokes
    delays.sort()
    ends = [bisect_left(delays, (delay + _DELAY_SLACK, 0)) for delay, _ in delays]
    first = max(range(len(delays)), key=lambda at: ends[at] - at)
    delay, slack = delays[first][0] + _DELAY_SLACK / 2, _DELAY_SLACK
    if ends[first] - first < max(_FEWEST_ECHOES, _ECHOED_SHARE * len(strokes)):
        return strokes
    echoes = {
        at for seconds, at in delays if abs(seconds - delay * round(seconds / delay)) < slack * round(seconds / delay)
    }
    kept = [stroke for at, stroke in enumerate(strokes) if at not in echoes]
    # A tune's own notes may come in pairs, but an echo repeats every key and stays far quieter.
    loudness = [fmean(stroke.velocity for stroke in group) for group in (kept, [strokes[at] for at in echoes])]
    return kept if loudness[1] < _FAINT_ECHO * loudness[0] else strokes


def _mended(strokes: list[Stroke]) -> list[Stroke]:
    """A transcriber that makes many ghosts also breaks long notes."""
    kept, latest = list[Stroke](), dict[int, int]()
    for stroke in strokes:
        before = kept[latest[stroke.key]] if stroke.key in latest else None
        if before and 0 < stroke.start - before.end < _BREAK_SECONDS and stroke.velocity <= before.velocity:
            kept[latest[stroke.key]] = before._replace(end=stroke.end)
        else:
            latest[stroke.key] = len(kept)
            kept.append(stroke)
    return kept


def _without_keyswitches(strokes: list[Stroke]) -> list[Stroke]:
    """They lie at an end of the keyboard, far from the notes, and are few or come just ahead of a note."""
    keys = sorted({stroke.key for stroke in strokes})
    for below, above in pairwise(keys):
        if above - below < _SWITCH_GAP:
            continue
        low, high = [s for s in strokes if s.key <= below], [s for s in strokes if s.key >= above]
        for switches, notes, remote in (
            (high, low, above >= _LOWEST_HIGH_SWITCH),
            (low, high, below <= _HIGHEST_LOW_SWITCH),
        ):
            if remote and 0 < len(switches) <= len(notes) and _are_switches(switches, notes):
                strokes = notes
    return strokes


def _are_switches(switches: list[Stroke], notes: list[Stroke]) -> bool:
    keys, onsets = {stroke.key for stroke in switches}, [*(stroke.start for stroke in notes), float("inf")]
    leads = (onsets[bisect_left(onsets, switch.start - CHORD_SECONDS)] - switch.start for switch in switches)
    ahead = sum(0.004 < lead < _MOST_LEAD_SECONDS for lead in leads) >= 0.9 * len(switches)
    return max(keys) - min(keys) < 12 and (len(keys) <= _FEW_SWITCHES or ahead)


def _without_ghosts(strokes: list[Stroke]) -> list[Stroke]:
    """A ghost is much fainter than a lower note during which it begins."""
    velocities = [stroke.velocity for stroke in strokes]
    if not strokes or min(velocities) > (faintest := _FAINT_OVERTONE * max(velocities)):
        return strokes
    kept, latest, begun = [], dict[int, Stroke](), 0
    for stroke in strokes:
        while begun < len(strokes) and strokes[begun].start <= stroke.start + CHORD_SECONDS:
            latest[strokes[begun].key], begun = strokes[begun], begun + 1
        if stroke.velocity > faintest or not any(_haunts(stroke, other) for other in latest.values()):
            kept.append(stroke)
    return kept


def _haunts(ghost: Stroke, note: Stroke) -> bool:
    if note.key >= ghost.key or note.end < (ghost.start + ghost.end) / 2:
        return False
    return ghost.velocity <= note.velocity * (_FAINT_OVERTONE if ghost.key - note.key in _OVERTONES else _FAINT)
