"""What a synthesiser's channel makes of a key as time goes on: a drum, or a pitch with its tuning and its bend."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from melodyhmm.io.midi.events import CONTROL, PITCH_BEND, PROGRAM, Event
from melodyhmm.io.midi.exclusive import Drums, Reset, Scale, Setting, Shift, Tuning

_DRUM_CHANNEL = 9
_GM2_DRUM_BANK, _GM2_MELODY_BANK, _XG_DRUM_BANKS = 120, 121, (126, 127)
_BANK, _DATA, _FINE_DATA, RESET_CONTROLLERS = 0, 6, 38, 121
_BEND_RANGE, _FINE_TUNING, _COARSE_TUNING, _TUNING_PROGRAM, _MPE_ZONE = ((0, low) for low in (0, 1, 2, 3, 6))
_NO_PARAMETER = (127, 127)
_USUAL_RANGE, _MPE_RANGE = 2.0, 48.0  # semitones


class Zone(NamedTuple):
    """The member channels of an MPE instrument."""

    channels: range

    @property
    def manager(self) -> int:
        return 0 if self.channels.start == 1 else 15


class ZoneBend(NamedTuple):
    """The manager channel's, which adds to each member's own."""

    semitones: float


class ZoneRange(NamedTuple):
    """A bend range that was sent to one member, and so holds for all."""

    semitones: float


Message = Event | Setting | Zone | ZoneBend | ZoneRange


def zone_messages(zone: Zone, events: Iterable[tuple[float, Event]]) -> list[tuple[float, Message]]:
    """What the ``events`` of its channels, in order of time, do to every member."""
    states, messages = (
        {number: Channel(number) for number in (zone.manager, *zone.channels)},
        list[tuple[float, Message]](),
    )
    for time, event in events:
        if state := states.get(event.channel):
            before = state.bend
            state.take(event)
            if event.channel == zone.manager:
                messages += [(time, ZoneBend(state.bend))] * (state.bend != before)
            elif event.kind == CONTROL and event.first in (_DATA, _FINE_DATA) and state.parameter == _BEND_RANGE:
                messages.append((time, ZoneRange(state.bend_range)))
    return messages


def zones_in(events: Iterable[Event]) -> list[Zone]:
    """Those that one track declares. The first channel's lies above it, and the last one's below."""
    zones, masters = set(), {0: Channel(0), 15: Channel(15)}
    for event in events:
        if event.kind == CONTROL and event.channel in masters:
            masters[event.channel].take(event)
            if event.first == _DATA and masters[event.channel].parameter == _MPE_ZONE and event.second:
                count = min(event.second, 15)
                zones.add(Zone(range(1, count + 1) if event.channel == 0 else range(15 - count, 15)))
    return sorted(zones, key=lambda zone: (zone.channels.start, zone.channels.stop))


class Channel:
    def __init__(self, number: int) -> None:
        self.number, self.tunings = number, dict[int, dict[int, float]]()
        self.zone: Zone | None = None
        self.program: int | None = None
        self._reset("")

    def _reset(self, standard: str) -> None:
        self.standard, self.drums = standard, self.number == _DRUM_CHANNEL and not self.zone
        self.wheel, self.bend_range = 0.0, _MPE_RANGE if self.zone else _USUAL_RANGE
        self.parameter, self.fine, self.coarse = _NO_PARAMETER, 0.0, 0
        self.scale, self.tuning_program = dict[int, float](), 0
        self.shifts, self.zone_bend = dict[str, float](), 0.0
        self.bank: int | None = None  # which waits for the next program change

    @property
    def bend(self) -> float:
        return self.wheel * self.bend_range + self.zone_bend

    def pitch(self, key: int) -> float:
        """Without the bend."""
        tuned = self.tunings.get(self.tuning_program, {}).get(key, key)
        return tuned + self.scale.get(key % 12, 0.0) + self.fine + self.coarse + sum(self.shifts.values())

    def take(self, message: Message) -> None:
        match message:
            case Event() if message.kind == PITCH_BEND:
                self.wheel = ((message.second << 7 | message.first) - 8192) / 8192
            case Event() if message.kind == PROGRAM:
                self.program = message.first
                self._change_bank()
            case Event():
                self._control(message.first, message.second)
            case Reset(standard):
                self._reset(standard)
            case Drums(on):
                self.drums = on
            case Scale(offsets):
                self.scale |= offsets
            case Tuning(program, pitches):
                self.tunings.setdefault(program, {}).update(pitches)
            case Shift(cause, semitones):
                self.shifts[cause] = semitones
            case ZoneBend(semitones):
                self.zone_bend = semitones
            case ZoneRange(semitones):
                self.bend_range = semitones
            case Zone():
                self.zone, self.drums, self.bend_range = message, False, _MPE_RANGE

    def _change_bank(self) -> None:
        bank, self.bank = self.bank, None
        if bank is None:
            return
        # In GS, the last banks hold another synthesiser's melodic sounds.
        if bank == _GM2_DRUM_BANK or (bank in _XG_DRUM_BANKS and self.standard != "GS"):
            self.drums = True
        elif bank == _GM2_MELODY_BANK or self.standard == "XG":
            self.drums = False
        elif self.standard != "GS":
            self.drums &= self.number == _DRUM_CHANNEL

    def _control(self, control: int, value: int) -> None:
        if control == _BANK:
            self.bank = value
            if self.program is None:  # some files never send one
                self._change_bank()
        elif control in (100, 101):
            self.parameter = (value, self.parameter[1]) if control == 101 else (self.parameter[0], value)
        elif control in (98, 99):
            self.parameter = _NO_PARAMETER
        elif control == RESET_CONTROLLERS:
            self.wheel, self.parameter = 0.0, _NO_PARAMETER
        elif control == _FINE_DATA and self.parameter == _BEND_RANGE:
            self.bend_range = math.floor(self.bend_range) + value / 100
        elif control == _DATA:
            self._set_parameter(value)

    def _set_parameter(self, value: int) -> None:
        if self.parameter == _BEND_RANGE:
            self.bend_range = value
        elif self.parameter == _FINE_TUNING:
            self.fine = (value - 64) / 64
        elif self.parameter == _COARSE_TUNING:
            self.coarse = value - 64
        elif self.parameter == _TUNING_PROGRAM:
            self.tuning_program = value
