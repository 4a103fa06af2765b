"""Simulating one channel of a synthesiser, to know at any time whether a key is a drum, or at what pitch it sounds.

Files follow General MIDI (GM and GM2) or one of its extensions, Roland's GS and Yamaha's XG. A *registered parameter*
is a setting, such as the bend range, that two controllers select and the data entry controller then sets.
"""

import math
from typing import NamedTuple

from melodyhmm.io.midi.events import PITCH_BEND, PROGRAM, MidiEvent, centred_fraction
from melodyhmm.io.midi.exclusive import (
    DATA_CENTRE,
    DrumMode,
    KeyboardShift,
    KeyTuning,
    ScaleTuning,
    Setting,
    SystemReset,
)

# Channels are counted from 0.
FIRST_CHANNEL = 0
LAST_CHANNEL = 15
_DRUM_CHANNEL = 9

_GM2_DRUM_BANK = 120
_GM2_MELODY_BANK = 121
_XG_DRUM_BANKS = (126, 127)

# Controllers.
_BANK_SELECT = 0
DATA_ENTRY = 6
FINE_DATA_ENTRY = 38
_UNREGISTERED_PARAMETER_SELECTS = (98, 99)
_PARAMETER_SELECT_LOW = 100
_PARAMETER_SELECT_HIGH = 101
RESET_CONTROLLERS = 121

# The registered parameters that data entry can set, each as its high and its low byte.
BEND_RANGE = (0, 0)
_FINE_TUNING = (0, 1)
_COARSE_TUNING = (0, 2)
_TUNING_PROGRAM = (0, 3)
MPE_CONFIGURATION = (0, 6)
_NO_PARAMETER = (127, 127)

# How far a full turn of the wheel bends, in semitones, until the file says otherwise.
_USUAL_BEND_RANGE = 2.0
_MPE_BEND_RANGE = 48.0


class MpeZone(NamedTuple):
    """The member channels of an instrument that has a channel for each note, by MIDI Polyphonic Expression."""

    channels: range

    @property
    def manager(self) -> int:
        """The channel whose messages hold for the whole zone. It is the first or the last, next to the members."""
        return FIRST_CHANNEL if self.channels.start == FIRST_CHANNEL + 1 else LAST_CHANNEL


class ZoneBend(NamedTuple):
    """The bend of a zone's manager channel, which adds to each member's own."""

    semitones: float


class ZoneBendRange(NamedTuple):
    """A bend range that was sent to one member of a zone, and so holds for all."""

    semitones: float


Message = MidiEvent | Setting | MpeZone | ZoneBend | ZoneBendRange
TimedMessages = list[tuple[float, Message]]  # each with its time in seconds


class ChannelState:
    """One channel of a synthesiser, which is given its messages in order of time and says how a key would sound.

    Attributes:
        number: The channel, from 0.
        zone: The MPE zone of which it is a member, if any.
        program: The instrument that was last chosen, if any.
        plays_drums: Whether its keys are drums, and so have no pitch.
        parameter: The registered parameter that data entry would set.
        bend_range: The semitones that a full turn of the wheel bends.
    """

    def __init__(self, number: int) -> None:
        self.number = number
        self.zone: MpeZone | None = None
        self.program: int | None = None
        self._tunings: dict[int, dict[int, float]] = {}  # pitches, by tuning program and key
        self._reset(standard="")

    def _reset(self, standard: str) -> None:
        """Restore the defaults, as a system reset does, but keep the zone, the program and the stored tunings.

        ``standard`` is "GM", "GS" or "XG", or is empty until the file names one.
        """
        self.plays_drums = self.number == _DRUM_CHANNEL and self.zone is None
        self.parameter = _NO_PARAMETER
        self.bend_range = _USUAL_BEND_RANGE if self.zone is None else _MPE_BEND_RANGE
        self._standard = standard
        self._wheel = 0.0  # the position of the pitch bend wheel, from -1 to 1
        self._tuning_program = 0
        self._pending_bank: int | None = None  # A bank waits for the next program change.
        # These are all in semitones.
        self._zone_bend = 0.0
        self._fine_tuning = 0.0
        self._coarse_tuning = 0
        self._scale_offsets: dict[int, float] = {}  # by pitch class
        self._shifts: dict[str, float] = {}  # by the cause that each KeyboardShift names

    @property
    def bend(self) -> float:
        """The semitones by which the channel's notes are bent."""
        return self._wheel * self.bend_range + self._zone_bend

    def pitch(self, key: int) -> float:
        """Return the MIDI number at which a key sounds, with every tuning and shift but without the bend."""
        tuning = self._tunings.get(self._tuning_program)
        tuned = tuning.get(key, key) if tuning else key
        scale_offset = self._scale_offsets.get(key % 12, 0.0)
        return tuned + scale_offset + self._fine_tuning + self._coarse_tuning + sum(self._shifts.values())

    def receive(self, message: Message) -> None:
        """Update the channel's state by one message. A ``MidiEvent`` must be a bend, a program or a control change."""
        match message:
            case MidiEvent():
                self._receive_event(message)
            case SystemReset(standard):
                self._reset(standard)
            case DrumMode(is_on):
                self.plays_drums = is_on
            case ScaleTuning(offsets):
                self._scale_offsets.update(offsets)
            case KeyTuning(program, pitches):
                self._tunings.setdefault(program, {}).update(pitches)
            case KeyboardShift(cause, semitones):
                self._shifts[cause] = semitones
            case ZoneBend(semitones):
                self._zone_bend = semitones
            case ZoneBendRange(semitones):
                self.bend_range = semitones
            case MpeZone():
                self.zone = message
                self.plays_drums = False
                self.bend_range = _MPE_BEND_RANGE

    def _receive_event(self, event: MidiEvent) -> None:
        if event.kind == PITCH_BEND:
            # A bend's low byte comes first.
            self._wheel = centred_fraction(event.second, event.first)
        elif event.kind == PROGRAM:
            self.program = event.first
            self._change_bank()
        else:
            self._change_control(event.first, event.second)

    def _change_bank(self) -> None:
        """Switch to the pending bank of sounds, if there is one. A bank decides only whether the keys are drums."""
        bank = self._pending_bank
        if bank is None:
            return
        self._pending_bank = None
        # In GS, XG's drum banks hold another synthesiser's melodic sounds.
        is_xg_drum_bank = bank in _XG_DRUM_BANKS and self._standard != "GS"
        if bank == _GM2_DRUM_BANK or is_xg_drum_bank:
            self.plays_drums = True
        elif bank == _GM2_MELODY_BANK or self._standard == "XG":
            self.plays_drums = False
        elif self._standard != "GS":
            # Any other bank ends the drums, except on their own channel.
            self.plays_drums = self.plays_drums and self.number == _DRUM_CHANNEL

    def _change_control(self, controller: int, value: int) -> None:
        """Obey the controllers that choose a bank, or choose and set a parameter. The others do nothing to pitch."""
        if controller == _BANK_SELECT:
            self._pending_bank = value
            if self.program is None:  # Some files never send a program change.
                self._change_bank()
        elif controller == _PARAMETER_SELECT_HIGH:
            self.parameter = (value, self.parameter[1])
        elif controller == _PARAMETER_SELECT_LOW:
            self.parameter = (self.parameter[0], value)
        elif controller in _UNREGISTERED_PARAMETER_SELECTS:
            self.parameter = _NO_PARAMETER
        elif controller == RESET_CONTROLLERS:
            self._wheel = 0.0
            self.parameter = _NO_PARAMETER
        elif controller == FINE_DATA_ENTRY and self.parameter == BEND_RANGE:
            self.bend_range = math.floor(self.bend_range) + value / 100  # The value is in cents.
        elif controller == DATA_ENTRY:
            self._set_parameter(value)

    def _set_parameter(self, value: int) -> None:
        """Set the selected registered parameter from the value of a data entry, which is from 0 to 127.

        Tunings are centred on ``DATA_CENTRE``. The fine one reaches a semitone each way, and the coarse one counts
        semitones.
        """
        if self.parameter == BEND_RANGE:
            self.bend_range = value
        elif self.parameter == _FINE_TUNING:
            self._fine_tuning = (value - DATA_CENTRE) / DATA_CENTRE
        elif self.parameter == _COARSE_TUNING:
            self._coarse_tuning = value - DATA_CENTRE
        elif self.parameter == _TUNING_PROGRAM:
            self._tuning_program = value
