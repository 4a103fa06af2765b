"""The system exclusive messages of General MIDI, GS, XG and the MIDI Tuning Standard that bear on pitch."""

from collections.abc import Collection
from typing import NamedTuple

_ALL = range(16)
_GS_PARTS = (9, *range(9), *range(10, 16))  # GS counts the drum part first
_UNCHANGED = b"\x7f\x7f\x7f"
_NAME_BYTES = 16


class Reset(NamedTuple):
    standard: str
    channels: Collection[int] = _ALL


class Drums(NamedTuple):
    on: bool
    channels: Collection[int]


class Scale(NamedTuple):
    offsets: dict[int, float]  # semitones, by pitch class
    channels: Collection[int]


class Tuning(NamedTuple):
    program: int
    pitches: dict[int, float]  # by key
    channels: Collection[int] = _ALL


class Shift(NamedTuple):
    cause: str  # a later one of the same cause takes its place
    semitones: float
    channels: Collection[int] = _ALL


Setting = Reset | Drums | Scale | Tuning | Shift


def read_setting(message: bytes) -> Setting | None:
    """``message`` is without its first and last byte."""
    match list(message):
        case [0x7E, _, 0x09, 1 | 3, *_]:
            return Reset("GM")
        case [0x41, _, 0x42, 0x12, 0x40 | 0, 0, 0x7F, *_]:
            return Reset("GS")
        case [0x43, _, 0x4C, 0, 0, 0x7E, *_]:
            return Reset("XG")
        case [0x7F, _, 0x04, 0x04, _, coarse, *_]:
            return Shift("master key", coarse - 64)
        case [0x7F, _, 0x04, 0x03, low, high, *_]:
            return Shift("master tuning", ((high << 7 | low) - 8192) / 8192)
        case [0x41, _, 0x42, 0x12, 0x40, 0, 0x05, key, _] | [0x43, _, 0x4C, 0, 0, 0x06, key]:
            return Shift("master key", key - 64)
        case [0x41, _, 0x42, 0x12, 0x40, 0, 0, a, b, c, d, _] | [0x43, _, 0x4C, 0, 0, 0, a, b, c, d]:
            tenths_of_cents = ((a & 15) << 12 | (b & 15) << 8 | (c & 15) << 4 | d & 15) - 0x400
            return Shift("master tuning", min(max(tenths_of_cents / 1000, -1.0), 1.0))
        case [0x41, _, 0x42, 0x12, 0x40, part, 0x16, key, _] if part >> 4 == 1:
            return Shift("part's key", key - 64, [_GS_PARTS[part & 15]])
        case [0x43, _, 0x4C, 0x08, part, 0x08, key]:
            return Shift("part's key", key - 64, [part])
        case [0x41, _, 0x42, 0x12, 0x40, part, address, *values, _] if part >> 4 == 1:
            return _of_part(_GS_PARTS[part & 15], address, values, 0x15, 0x40)
        case [0x43, _, 0x4C, 0x08, part, address, *values]:
            return _of_part(part, address, values, 0x07, 0x41)
        case [0x7E | 0x7F, _, 0x08, form, *_]:
            return _tuning(form, message[4:])
    return None


def _of_part(channel: int, address: int, values: list[int], mode_address: int, scale_address: int) -> Setting | None:
    by_address = dict(enumerate(values, address))
    if mode_address in by_address:
        return Drums(by_address[mode_address] > 0, [channel])
    cents = {note: by_address[scale_address + note] - 64 for note in range(12) if scale_address + note in by_address}
    return Scale({note: offset / 100 for note, offset in cents.items()}, [channel]) if cents else None


def _tuning(form: int, body: bytes) -> Setting | None:
    body = body[1:] if form in (4, 5, 6, 7) else body  # a bank
    if len(body) < 4:
        return None
    table = body[1 + _NAME_BYTES :]
    if form in (1, 4):
        return _retuned(body[0], {key: table[3 * key : 3 * key + 3] for key in range(128)})
    if form in (2, 7):
        return _retuned(body[0], {body[at]: body[at + 1 : at + 4] for at in range(2, len(body), 4)})
    if form in (5, 6):
        offsets = _octave(table, form == 6)
        return Tuning(body[0], {key: key + offsets.get(key % 12, 0.0) for key in range(128)})
    mask = body[0] << 14 | body[1] << 7 | body[2]
    return Scale(_octave(body[3:], form == 9), [at for at in _ALL if mask >> at & 1]) if form in (8, 9) else None


def _retuned(program: int, fields: dict[int, bytes]) -> Tuning:
    whole = {key: field for key, field in fields.items() if len(field) == 3 and field != _UNCHANGED and field.isascii()}
    return Tuning(program, {key: field[0] + (field[1] << 7 | field[2]) / 16384 for key, field in whole.items()})


def _octave(values: bytes, fine: bool) -> dict[int, float]:
    if fine:
        pairs = zip(values[:24:2], values[1:24:2], strict=False)
        return {note: ((high << 7 | low) - 8192) / 8192 for note, (high, low) in enumerate(pairs)}
    return {note: (value - 64) / 100 for note, value in enumerate(values[:12])}
