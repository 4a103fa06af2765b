"""Reading a MIDI file's songs as tracks of notes, at the pitches at which a synthesiser would play them.

A *song* is the MIDI tracks that play together, which is the whole file except in format 2. An *address* is where a
message goes: a port, and one of its sixteen channels. A *stroke* is one press of a key. A *zone* is a set of channels
that one instrument plays under MIDI Polyphonic Expression (MPE), and its *manager* is the channel that controls them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.io.files import decode_text
from melodyhmm.io.midi import events as kinds
from melodyhmm.io.midi.bends import Bends, NoteRow
from melodyhmm.io.midi.channels import RESET_CONTROLLERS, ChannelState, Message, MpeZone, TimedMessages
from melodyhmm.io.midi.events import Song, TimedEvents, read_songs
from melodyhmm.io.midi.exclusive import SystemReset, read_setting
from melodyhmm.io.midi.keys import Stroke, strokes_of
from melodyhmm.io.midi.phantoms import without_phantoms
from melodyhmm.io.midi.spreading import RoutedTrack, rejoined
from melodyhmm.io.midi.zones import declared_zones, zone_messages
from melodyhmm.io.voices import LONGEST_HOURS, Piece, Track, Voice

# Messages that many tracks or channels share are played once for each. They are cut off where that would come to more
# than this, so that the time to read a file stays in proportion to its size.
_MOST_SHARED_MESSAGES = 400_000
_BEFORE_THE_START = -1.0  # the time, in seconds, of a setting that holds throughout
_LONGEST_NAME_BYTES = 200

_Address = tuple[bytes, int]  # a port, and a channel from 0


@dataclass(frozen=True)
class _LyricRules:
    """The hand-set numbers that say which track the lyrics are sung to."""

    fewest_syllables: int = 4  # Fewer texts are remarks, and not lyrics.
    syllable_seconds: float = 0.06  # A syllable belongs to a note that starts this near to it.
    sung_share: float = 0.6  # the least share of the syllables, and of the notes, that must coincide


_RULES = _LyricRules()


def parse_midi(data: bytes) -> list[Piece]:
    """Read a MIDI file as a piece for each song, with a track for each channel of a MIDI track that has pitched notes.

    Raises:
        InputError: If the file is not MIDI, has no pitched notes, or is too long.
    """
    songs = read_songs(data)
    pieces: list[Piece] = []
    for song in songs:
        tracks = rejoined(_play_song(song))
        if tracks:
            pieces.append(Piece(tracks, number=len(pieces) + 1))
    if not pieces:
        has_drums = any(_presses_a_key(song) for song in songs)
        raise InputError("only drums, no pitched notes" if has_drums else "no notes in the MIDI file")
    last_end = max(track.notes.ends.max() for piece in pieces for track in piece.tracks)
    if last_end > LONGEST_HOURS * 3600:
        raise InputError(f"too long: the limit is {LONGEST_HOURS} hours a MIDI file")
    return pieces


def _presses_a_key(song: Song) -> bool:
    return any(event.kind == kinds.NOTE_ON and event.second for track in song.values() for _, event in track)


class _RoutedSong:
    """A song's events, sorted by where they go.

    Attributes:
        played: The channel messages for each address, by the number of the track that sends them.
        settings: What system exclusive messages and MPE zones do to each address.
        metadata: The texts, by the number of their track and their kind.
        track_ends: The time in seconds at which each track ends, by its number.
    """

    def __init__(self, song: Song) -> None:
        self.played: defaultdict[_Address, defaultdict[int, TimedEvents]] = defaultdict(lambda: defaultdict(list))
        self.settings: defaultdict[_Address, TimedMessages] = defaultdict(list)
        self.metadata: defaultdict[tuple[int, int], TimedEvents] = defaultdict(list)
        self.track_ends: dict[int, float] = {}
        self._zones: dict[_Address, MpeZone] = {}  # by their manager
        for number, events in song.items():
            self._route_track(number, events)
        for (port, _), zone in self._zones.items():
            self._share_within_zone(port, zone)

    def _route_track(self, number: int, events: TimedEvents) -> None:
        """File each event of a track under its address or its kind, and note the zones that the track declares."""
        port = _port_of(events)
        for time, event in events:
            if event.kind < kinds.NOTE_OFF:  # All kinds of metadata are below those of messages.
                self.metadata[number, event.kind].append((time, event))
            elif event.kind != kinds.EXCLUSIVE:
                self.played[port, event.channel][number].append((time, event))
            elif setting := read_setting(event.data):
                for channel in setting.channels:
                    self.settings[port, channel].append((time, setting))
        self.track_ends[number], _ = events[-1]
        # A zone is taken to hold throughout, wherever it is declared.
        for zone in declared_zones(events):
            self._zones[port, zone.manager] = zone
            for channel in zone.channels:
                self.settings[port, channel].append((_BEFORE_THE_START, zone))

    def _share_within_zone(self, port: bytes, zone: MpeZone) -> None:
        """Add to each member channel's ``settings`` the bends and bend ranges that hold for the whole zone."""
        controls = []
        for (other_port, _), tracks in self.played.items():
            if other_port != port:
                continue
            for events in tracks.values():
                # The kinds from CONTROL up are control changes, program changes and bends.
                controls += [(time, event) for time, event in events if event.kind >= kinds.CONTROL]
        controls.sort(key=itemgetter(0))
        most_messages = _MOST_SHARED_MESSAGES // len(zone.channels)
        messages = zone_messages(zone, controls)[:most_messages]
        for channel in zone.channels:
            self.settings[port, channel] += messages

    def track_name(self, number: int) -> str:
        """Return a track's first name, or else the name of its instrument, or else an empty string."""
        names = self.metadata[number, kinds.TRACK_NAME] or self.metadata[number, kinds.INSTRUMENT_NAME]
        if not names:
            return ""
        _, event = names[0]
        return decode_text(event.data[:_LONGEST_NAME_BYTES]).strip("\0 ")

    def syllable_times(self) -> NDArray:
        """Return the times of the lyrics' syllables, in seconds and in order. The array is empty if there are too few.

        Lyric events are tried first, and then plain text events, in which karaoke files keep their lyrics.
        """
        for kind in (kinds.LYRIC, kinds.TEXT):
            times: set[float] = set()
            for number in self.track_ends:
                times.update(time for time, event in self.metadata[number, kind] if event.data.strip())
            if len(times) >= _RULES.fewest_syllables:
                return np.array(sorted(times))
        return np.zeros(0)


def _port_of(events: TimedEvents) -> bytes:
    """Find the port that a track is sent to. One that names a port is taken to be on it throughout."""
    for _, event in events:
        if event.kind in (kinds.PORT, kinds.DEVICE_NAME):
            return event.data.strip(b"\0")  # Port 0 is the same as none.
    return b""


def _play_song(song: Song) -> list[RoutedTrack]:
    """Make a track of each channel of each MIDI track that has pitched notes, in order of port and channel."""
    routed = _RoutedSong(song)
    syllables = routed.syllable_times()
    tracks: list[RoutedTrack] = []
    for address in sorted(routed.played):
        tracks += _play_address(routed, address, syllables)
    return tracks


def _play_address(song: _RoutedSong, address: _Address, syllables: NDArray) -> Iterator[RoutedTrack]:
    """Yield a track of pitched notes for each MIDI track that plays on one channel of one port.

    Args:
        song: All the song's events.
        address: The port and the channel.
        syllables: The times of the song's lyrics in seconds, by which a track is marked as sung.
    """
    port, channel = address
    events_by_track = song.played[address]
    strokes_by_track = {}
    for number, events in events_by_track.items():
        strokes = strokes_of(events, song.track_ends[number])
        strokes_by_track[number] = without_phantoms(strokes)

    shared = list(song.settings[address])
    if len(events_by_track) > 1:
        # Tracks share a channel's controls. But a track's bends are meant for its own notes, if it has any.
        for number, events in events_by_track.items():
            shared += _controls(events, with_bends=not strokes_by_track[number])
        shared = shared[: _MOST_SHARED_MESSAGES // len(events_by_track)]

    for number, strokes in strokes_by_track.items():
        if not strokes:
            continue
        state = ChannelState(channel)
        messages = shared + _controls(events_by_track[number], with_bends=True)
        rows, program = _play_strokes(strokes, messages, state)
        if not rows:
            continue
        starts, ends, pitches = np.array(sorted(rows)).T
        notes = Voice(starts, ends, pitches)
        track = Track(number, notes, song.track_name(number), channel + 1, program, _is_sung(notes, syllables))
        yield RoutedTrack(track, port, state.zone)


def _controls(events: TimedEvents, with_bends: bool) -> TimedMessages:
    """Select the control and program changes among some events, and the pitch bends too if ``with_bends``.

    A reset of the controllers counts as a bend, because it centres the wheel.
    """
    controls: TimedMessages = []
    for time, event in events:
        if event.kind not in (kinds.CONTROL, kinds.PROGRAM, kinds.PITCH_BEND):
            continue
        is_bend = event.kind == kinds.PITCH_BEND or (event.kind == kinds.CONTROL and event.first == RESET_CONTROLLERS)
        if with_bends or not is_bend:
            controls.append((time, event))
    return controls


def _play_strokes(
    strokes: list[Stroke], messages: TimedMessages, state: ChannelState
) -> tuple[list[NoteRow], int | None]:
    """Compute the notes that a channel sounds for some strokes, with its tunings and bends, and without its drums.

    Args:
        strokes: The presses of keys.
        messages: The controls and settings that reach the channel, each with its time in seconds. They need not be
            sorted.
        state: The channel before any of those messages. It is updated by them.

    Returns:
        The start and end in seconds and the MIDI number of each note; and the program that played the last of them, or
        ``None`` if none had been chosen.
    """
    # The sort is stable, so at any one time a reset comes first, then the other messages, and then the strokes.
    timeline: list[tuple[float, Message | Stroke]] = []
    timeline += [(time, message) for time, message in messages if isinstance(message, SystemReset)]
    timeline += [(time, message) for time, message in messages if not isinstance(message, SystemReset)]
    timeline += [(stroke.start, stroke) for stroke in strokes]
    timeline.sort(key=itemgetter(0))

    unbent_notes = []
    bends = Bends(times=[-np.inf], semitones=[0.0])
    program = None
    for time, item in timeline:
        if not isinstance(item, Stroke):
            state.receive(item)
            bend = state.bend
            if bend != bends.semitones[-1]:
                bends.times.append(time)
                bends.semitones.append(bend)
        elif not state.plays_drums:
            unbent_notes.append((time, item.end, state.pitch(item.key)))
            program = state.program

    if len(bends.times) == 1:
        return unbent_notes, program
    notes = []
    for start, end, pitch in unbent_notes:
        notes += bends.heard_notes(start, end, pitch)
    return notes, program


def _is_sung(notes: Voice, syllables: NDArray) -> bool:
    """Check whether the lyrics, whose ``syllables`` fall at these times in seconds, are sung to these notes.

    The notes that start near a syllable are counted. They must come to ``sung_share`` of the notes, and also of the
    syllables.
    """
    if not len(syllables):
        return False
    firsts = syllables.searchsorted(notes.starts - _RULES.syllable_seconds)
    stops = syllables.searchsorted(notes.starts + _RULES.syllable_seconds)
    sung_count = np.count_nonzero(firsts < stops)
    return bool(sung_count >= _RULES.sung_share * max(len(syllables), len(notes.starts)))
