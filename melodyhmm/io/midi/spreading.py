"""Merging the channels over which one instrument's notes are spread, so that its tune is in one track.

Notes are spread by MIDI Polyphonic Expression (MPE), which gives each note its own channel from a *zone* of channels,
and by files that have a channel for each microtone or for each string of a guitar.
"""

from collections import defaultdict
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.lines import top_voice
from melodyhmm.io.midi.channels import MpeZone
from melodyhmm.io.voices import Track, Voice, overlaps, together


@dataclass(frozen=True)
class _SpreadingRules:
    """The hand-set numbers that tell one instrument on several channels from several instruments."""

    # One instrument's top voice changes channel on at least this share of its steps. Separate voices seldom cross.
    hand_over_share: float = 0.2
    # Channels take turns if less than this share of their notes overlap the next.
    overlap_share: float = 0.1


_RULES = _SpreadingRules()


class RoutedTrack(NamedTuple):
    """The notes of one channel of a track, with the port that they are sent to and their MPE zone, if any."""

    track: Track
    port: bytes
    zone: MpeZone | None


def rejoined(channels: list[RoutedTrack]) -> list[Track]:
    """Join the channels that are one instrument, first within each MIDI track and then across tracks.

    Returns:
        The tracks, joined or not, in order of their number.
    """
    channels = _join_instruments(channels, within_track=True)
    channels = _join_instruments(channels, within_track=False)
    tracks = [channel.track for channel in channels]
    return sorted(tracks, key=attrgetter("number"))


def _join_instruments(channels: list[RoutedTrack], within_track: bool) -> list[RoutedTrack]:
    """Group the channels that have the same sound, and merge each group that proves to be one instrument.

    Channels have the same sound if they share a port, and an MPE zone or else a program. With ``within_track``, they
    must also be in the same MIDI track.
    """
    groups = defaultdict(list)
    for channel in channels:
        instrument = channel.zone or channel.track.program
        track_number = channel.track.number if within_track else None
        groups[channel.port, instrument, track_number].append(channel)
    joined = []
    for group in groups.values():
        joined += _join_group(group, within_track)
    return joined


def _join_group(group: list[RoutedTrack], within_track: bool) -> list[RoutedTrack]:
    """Merge a group of channels with the same sound into one track, if they are one instrument.

    An MPE zone within one MIDI track always is. Otherwise the top voice must keep changing channel, and the channels
    must either be an MPE zone or seldom sound together.

    Args:
        group: The channels.
        within_track: Whether they were grouped within one MIDI track, and not across tracks.

    Returns:
        The merged track alone, or the group as it was. Three or more channels of one MIDI track that share the top
        voice but sound together may be a guitar's strings. They give both: the merged track, with channel 0, and the
        group.
    """
    if len({member.track.channel for member in group}) < 2:
        return group
    first = group[0]
    notes, origins = together([member.track.notes for member in group])
    has_lyrics = any(member.track.has_lyrics for member in group)
    whole = first.track._replace(notes=notes, has_lyrics=has_lyrics)
    is_mpe = first.zone is not None
    if is_mpe and within_track:
        return [first._replace(track=whole)]

    takes_turns = overlaps(notes).mean() < _RULES.overlap_share
    could_be_strings = within_track and len(group) > 2
    if not (takes_turns or is_mpe or could_be_strings) or not _hands_over_often(notes, origins):
        return group
    if takes_turns or is_mpe:
        return [first._replace(track=whole)]
    # Chords on several strings look much like voices that cross, so the separate channels are kept too.
    all_strings = whole._replace(channel=0)
    return [first._replace(track=all_strings), *group]


def _hands_over_often(notes: Voice, origins: NDArray) -> bool:
    """Check whether the top voice of some merged channels keeps passing from one channel to another.

    ``origins`` is ``[notes]``, the index of the channel that each of the ``notes`` came from.
    """
    changes = np.diff(origins[top_voice(notes)])
    return bool(np.count_nonzero(changes) >= max(1, _RULES.hand_over_share * len(changes)))
