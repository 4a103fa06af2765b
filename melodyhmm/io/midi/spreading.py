"""One instrument that is spread over channels: MPE, a channel for each microtone, or one for each string."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from melodyhmm.io.lines import top_voice
from melodyhmm.io.voices import Track, overlaps, together

_HAND_OVERS = 0.2  # the share of the top voice's notes that are on another channel than the one before
_FEW_OVERLAPS = 0.1


class Strand(NamedTuple):
    track: Track
    port: bytes
    zone: Hashable  # of MPE, if it is in one


def rejoined(strands: list[Strand]) -> list[Track]:
    """Channels are joined within each track first, and then across tracks."""
    for within_track in (True, False):
        groups = defaultdict(list)
        for strand in strands:
            instrument = strand.zone or strand.track.program
            groups[strand.port, instrument, within_track and strand.track.number].append(strand)
        strands = [strand for group in groups.values() for strand in _joined(group, within_track)]
    return sorted((strand.track for strand in strands), key=lambda track: track.number)


def _joined(group: list[Strand], within_track: bool) -> list[Strand]:
    if len({strand.track.channel for strand in group}) < 2:
        return group
    notes, origins = together([strand.track.notes for strand in group])
    has_lyrics = any(strand.track.has_lyrics for strand in group)
    whole = group[0]._replace(track=group[0].track._replace(notes=notes, has_lyrics=has_lyrics))
    if group[0].zone and within_track:
        return [whole]
    in_turns = overlaps(notes).mean() < _FEW_OVERLAPS
    if not (in_turns or group[0].zone or (within_track and len(group) > 2)):
        return group
    if np.count_nonzero(changes := np.diff(origins[top_voice(notes)])) < max(1, _HAND_OVERS * len(changes)):
        return group
    # Chords on several strings look much like crossing voices, so those are kept too.
    return [whole] if in_turns or group[0].zone else [whole._replace(track=whole.track._replace(channel=0)), *group]
