"""Notes that nobody meant to be heard: a sampler's keyswitches, and a transcriber's ghosts."""

from bisect import bisect_left
from itertools import pairwise

from melodyhmm.io.midi.keys import Stroke
from melodyhmm.io.voices import CHORD_SECONDS

_OVERTONES = (12, 19, 24, 28, 31, 34, 36)  # semitones
_FAINT_OVERTONE, _FAINT = 0.6, 0.4  # shares of the velocity of the note below
_TRANSCRIBED_SHARE, _BREAK_SECONDS = 0.08, 0.05
_SWITCH_GAP, _LOWEST_HIGH_SWITCH, _HIGHEST_LOW_SWITCH = 17, 84, 35  # keys
_FEW_SWITCHES, _MOST_LEAD_SECONDS = 3, 0.25


def without_phantoms(strokes: list[Stroke]) -> list[Stroke]:
    played = _without_keyswitches(strokes)
    real = _without_ghosts(played)
    return _mended(real) if len(played) - len(real) > max(1, _TRANSCRIBED_SHARE * len(played)) else real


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
