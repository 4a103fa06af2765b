"""The system exclusive messages that bear on pitch, read as settings for a synthesiser's channels.

They come from General MIDI, the MIDI Tuning Standard, Roland's GS and Yamaha's XG. Channels are counted from 0.
"""

from collections.abc import Collection
from typing import NamedTuple

from melodyhmm.io.midi.events import centred_fraction

DATA_CENTRE = 64  # the value of a data byte that changes nothing
_ALL_CHANNELS = range(16)
_KEYS = range(128)

# What can shift a channel's pitch. The shifts of different causes add up.
_MASTER_KEY = "master key"
_MASTER_TUNING = "master tuning"
_PART_KEY = "part's key"

# In GS and XG, a message writes values to consecutive addresses of one part.
_GS_CHANNEL_BY_PART = (9, *range(9), *range(10, 16))  # GS counts the drum part first.
_GS_DRUM_MODE_ADDRESS = 0x15
_GS_SCALE_ADDRESS = 0x40
_XG_DRUM_MODE_ADDRESS = 0x07
_XG_SCALE_ADDRESS = 0x41

# The forms of message in the MIDI Tuning Standard.
_ALL_KEYS = 1
_SINGLE_KEYS = 2
_ALL_KEYS_IN_BANK = 4
_OCTAVE_IN_BANK = 5
_FINE_OCTAVE_IN_BANK = 6
_SINGLE_KEYS_IN_BANK = 7
_OCTAVE_FOR_CHANNELS = 8
_FINE_OCTAVE_FOR_CHANNELS = 9
_FORMS_WITH_BANK = (_ALL_KEYS_IN_BANK, _OCTAVE_IN_BANK, _FINE_OCTAVE_IN_BANK, _SINGLE_KEYS_IN_BANK)
_TUNING_NAME_BYTES = 16
_KEY_UNCHANGED = b"\x7f\x7f\x7f"


class SystemReset(NamedTuple):
    """A return to the initial state of a ``standard``: "GM", "GS" or "XG"."""

    standard: str
    channels: Collection[int] = _ALL_CHANNELS


class DrumMode(NamedTuple):
    """A switch between drums and pitched notes."""

    is_on: bool
    channels: Collection[int]


class ScaleTuning(NamedTuple):
    """A tuning that is the same in every octave. The ``offsets`` are in semitones, by pitch class."""

    offsets: dict[int, float]
    channels: Collection[int]


class KeyTuning(NamedTuple):
    """New ``pitches``, by key, for a stored tuning. They hold on the channels that have chosen that ``program``."""

    program: int
    pitches: dict[int, float]
    channels: Collection[int] = _ALL_CHANNELS


class KeyboardShift(NamedTuple):
    """A shift of every key. A later one of the same ``cause`` takes its place."""

    cause: str
    semitones: float
    channels: Collection[int] = _ALL_CHANNELS


Setting = SystemReset | DrumMode | ScaleTuning | KeyTuning | KeyboardShift


def read_setting(message: bytes) -> Setting | None:
    """Read a system exclusive message, without its first and last byte. Return ``None`` if pitch is unaffected.

    The first byte that is left names the maker, or is 0x7E or 0x7F in a universal message. The second names a device,
    and every device is obeyed.
    """
    match list(message):
        case [0x7E, _, 0x09, 1 | 3, *_]:  # General MIDI 1 or 2 is switched on.
            return SystemReset("GM")
        case [0x7F, _, 0x04, 0x04, _, coarse, *_]:  # master coarse tuning, in semitones
            return KeyboardShift(_MASTER_KEY, coarse - DATA_CENTRE)
        case [0x7F, _, 0x04, 0x03, low, high, *_]:  # master fine tuning
            return KeyboardShift(_MASTER_TUNING, centred_fraction(high, low))
        case [0x7E | 0x7F, _, 0x08, form, *_]:  # the MIDI Tuning Standard
            return _read_tuning_standard(form, message[4:])
        case [0x41, _, 0x42, 0x12, *body]:  # Roland, GS, "set data"
            return _read_gs(body)
        case [0x43, _, 0x4C, *body]:  # Yamaha, XG
            return _read_xg(body)
    return None


def _read_gs(body: list[int]) -> Setting | None:
    """Read a GS message, which has three bytes of address, then its values, and then a checksum.

    Returns:
        A reset, a shift of all channels, or a setting of one *part*, which is GS's word for what plays a channel. Any
        other message gives ``None``.
    """
    match body:
        case [0x40 | 0, 0, 0x7F, *_]:
            return SystemReset("GS")
        case [0x40, 0, 0x05, key, _]:
            return KeyboardShift(_MASTER_KEY, key - DATA_CENTRE)
        case [0x40, 0, 0, *nibbles, _] if len(nibbles) == 4:
            return _master_tuning(nibbles)
        case [0x40, block, address, *values, _] if 0x10 <= block <= 0x1F:  # one of the sixteen parts
            channel = _GS_CHANNEL_BY_PART[block - 0x10]
            if address == 0x16 and len(values) == 1:  # the part's transposition
                return KeyboardShift(_PART_KEY, values[0] - DATA_CENTRE, [channel])
            values_by_address = dict(enumerate(values, address))
            return _part_setting(channel, values_by_address, _GS_DRUM_MODE_ADDRESS, _GS_SCALE_ADDRESS)
    return None


def _read_xg(body: list[int]) -> Setting | None:
    """Read an XG message, which has three bytes of address and then its values."""
    match body:
        case [0, 0, 0x7E, *_]:
            return SystemReset("XG")
        case [0, 0, 0x06, key]:
            return KeyboardShift(_MASTER_KEY, key - DATA_CENTRE)
        case [0, 0, 0, *nibbles] if len(nibbles) == 4:
            return _master_tuning(nibbles)
        case [0x08, channel, 0x08, key]:  # one part's transposition
            return KeyboardShift(_PART_KEY, key - DATA_CENTRE, [channel])
        case [0x08, channel, address, *values]:  # any other setting of one part
            values_by_address = dict(enumerate(values, address))
            return _part_setting(channel, values_by_address, _XG_DRUM_MODE_ADDRESS, _XG_SCALE_ADDRESS)
    return None


def _master_tuning(nibbles: list[int]) -> KeyboardShift:
    """Read the master tuning of GS or XG as a shift of every key, limited to a semitone each way.

    Four bytes hold four bits each, the highest first. Their value is in tenths of a cent, and 0x400 means no change.
    """
    value = 0
    for nibble in nibbles:
        value = (value << 4) | (nibble & 0x0F)
    tenths_of_cents = value - 0x400
    semitones = min(max(tenths_of_cents / 1000, -1.0), 1.0)
    return KeyboardShift(_MASTER_TUNING, semitones)


def _part_setting(
    channel: int, values_by_address: dict[int, int], drum_mode_address: int, scale_address: int
) -> Setting | None:
    """Read a GS or XG message to one channel as a drum mode, or else as the tuning of some pitch classes.

    Args:
        channel: The channel that the message is for.
        values_by_address: The bytes that it writes, by the last byte of their address.
        drum_mode_address: Where the standard keeps the switch for drums.
        scale_address: Where it keeps the tuning of C, which those of the other eleven pitch classes follow.

    Returns:
        The setting, or ``None`` if the message writes to none of those addresses.
    """
    if drum_mode_address in values_by_address:
        return DrumMode(values_by_address[drum_mode_address] > 0, [channel])
    offsets = {}
    for pitch_class in range(12):
        value = values_by_address.get(scale_address + pitch_class)
        if value is not None:
            offsets[pitch_class] = _semitones_from_cents(value)
    return ScaleTuning(offsets, [channel]) if offsets else None


def _read_tuning_standard(form: int, body: bytes) -> Setting | None:
    """Read a message of the MIDI Tuning Standard. Banks of tunings are not told apart.

    Args:
        form: The byte that says which kind of tuning message this is.
        body: The bytes after it.

    Returns:
        A tuning of some channels' pitch classes, or of a stored program's keys. It is ``None`` if the form is unknown
        or the message is too short.
    """
    if form in _FORMS_WITH_BANK:
        body = body[1:]
    if len(body) < 4:
        return None
    if form in (_OCTAVE_FOR_CHANNELS, _FINE_OCTAVE_FOR_CHANNELS):
        # The first three bytes have a bit for each channel, with seven bits in a byte.
        mask = (body[0] << 14) | (body[1] << 7) | body[2]
        channels = [channel for channel in _ALL_CHANNELS if mask & (1 << channel)]
        offsets = _octave_offsets(body[3:], is_fine=form == _FINE_OCTAVE_FOR_CHANNELS)
        return ScaleTuning(offsets, channels)

    program = body[0]
    if form in (_SINGLE_KEYS, _SINGLE_KEYS_IN_BANK):
        # After a count, each change is a key and the three bytes of its pitch.
        fields = {body[start]: body[start + 1 : start + 4] for start in range(2, len(body), 4)}
        return KeyTuning(program, _key_pitches(fields))
    # In the other forms, the program is followed by a name and then by a table of pitches or offsets.
    table = body[1 + _TUNING_NAME_BYTES :]
    if form in (_ALL_KEYS, _ALL_KEYS_IN_BANK):
        fields = {key: table[3 * key : 3 * key + 3] for key in _KEYS}
        return KeyTuning(program, _key_pitches(fields))
    if form in (_OCTAVE_IN_BANK, _FINE_OCTAVE_IN_BANK):
        offsets = _octave_offsets(table, is_fine=form == _FINE_OCTAVE_IN_BANK)
        return KeyTuning(program, {key: key + offsets.get(key % 12, 0.0) for key in _KEYS})
    return None


def _key_pitches(fields: dict[int, bytes]) -> dict[int, float]:
    """Decode each key's three bytes as a MIDI number: a semitone, and then fourteen bits of fraction.

    A key is left out if its bytes are damaged, or say that it is unchanged.
    """
    pitches = {}
    for key, field in fields.items():
        if len(field) == 3 and field.isascii() and field != _KEY_UNCHANGED:
            semitone, high, low = field
            pitches[key] = semitone + ((high << 7) | low) / 16384
    return pitches


def _octave_offsets(values: bytes, is_fine: bool) -> dict[int, float]:
    """Read the offset in semitones of each pitch class, from a byte of cents or, if ``is_fine``, from two bytes."""
    if not is_fine:
        return {pitch_class: _semitones_from_cents(value) for pitch_class, value in enumerate(values[:12])}
    pairs = zip(values[0:24:2], values[1:24:2], strict=False)
    return {pitch_class: centred_fraction(high, low) for pitch_class, (high, low) in enumerate(pairs)}


def _semitones_from_cents(value: int) -> float:
    """Convert a data byte that counts cents from ``DATA_CENTRE`` to semitones."""
    return (value - DATA_CENTRE) / 100
