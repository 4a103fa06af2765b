"""What some of MusicXML's signs do to the pitch that sounds: microtonal accidentals, and harmonics.

A string player makes a *harmonic* by touching a string lightly, so that an overtone sounds. It is written as up to
three notes, each with a *role*: the *base*, which is the stopped or open string; the place that is *touched*; and what
sounds.
"""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

_COMMA = 12 / 53  # the comma of Turkish music, in semitones

# The semitones of each microtonal accidental, by MusicXML's name for it.
_MICROTONES = {
    **dict.fromkeys(("quarter-sharp", "sori", "natural-up", "sharp-down"), 0.5),
    **dict.fromkeys(("quarter-flat", "koron", "natural-down", "flat-up"), -0.5),
    **dict.fromkeys(("three-quarters-sharp", "sharp-up"), 1.5),
    **dict.fromkeys(("three-quarters-flat", "flat-down"), -1.5),
    **{f"sharp-{commas}": commas * _COMMA for commas in range(1, 6)},
    **{f"flat-{commas}": -commas * _COMMA for commas in range(1, 6)},
    "slash-quarter-sharp": 5 * _COMMA,
    "slash-sharp": 8 * _COMMA,
    "slash-flat": -4 * _COMMA,
    "double-slash-flat": -8 * _COMMA,
}

# SMuFL's names for its glyphs begin with a size, here in semitones, and then give a direction. The first size that
# fits counts, so a longer name comes before any that it begins with.
_GLYPH_SIZES = {
    "FiveQuarterTones": 2.5,
    "ThreeQuarterTones": 1.5,
    "QuarterTone": 0.5,
    "NarrowReversedFlatAndFlat": 1.5,
    "ReversedFlatAndFlat": 1.5,
    **dict.fromkeys(("NarrowReversed", "FilledReversed", "Reversed", "Half"), 0.5),
    "Koma": _COMMA,
    "Bakiye": 4 * _COMMA,
    "KucukMucenneb": 5 * _COMMA,
    "BuyukMucenneb": 8 * _COMMA,
    **{f"{commas}Comma": commas * _COMMA for commas in range(1, 6)},
}
_GLYPH_DIRECTION = re.compile("Flat|Sharp")

# MusicXML's names for the three roles.
_BASE = "base-pitch"
_TOUCHED = "touching-pitch"
_SOUNDING = "sounding-pitch"
# The overtone that sounds, by the place that is touched. Both are in semitones above the base.
_OVERTONE_BY_TOUCH = {12: 12, 7: 19, 19: 19, 5: 24, 24: 24, 4: 28, 9: 28, 16: 28, 3: 31}


def microtone_of(accidental: Element) -> float | None:
    """Return the semitones by which an ``<accidental>`` alters its note, or ``None`` if it is no microtonal sign."""
    glyph = accidental.get("smufl", "").removeprefix("accidental")
    if direction := _GLYPH_DIRECTION.search(glyph):
        for prefix, size in _GLYPH_SIZES.items():
            if glyph.startswith(prefix):
                return size if direction[0] == "Sharp" else -size
    if glyph.lower() in _MICROTONES:
        return _MICROTONES[glyph.lower()]
    name = (accidental.text or "").strip()
    return _MICROTONES.get(name)


def harmonic_role(note: Element) -> str | None:
    """Return a ``<note>``'s role in a harmonic, or ``None`` if it has none. A diamond notehead is a place to touch."""
    notations = note.find("notations")
    if notations is not None:
        for role in (_SOUNDING, _TOUCHED, _BASE):
            if notations.find(f"technical/harmonic/{role}") is not None:
                return role
    return _TOUCHED if note.findtext("notehead", "").strip() == "diamond" else None


def sounding_pitches(written: Sequence[float], roles: Sequence[str | None]) -> list[float | None]:
    """Work out what sounds when a chord holds harmonics.

    Args:
        written: The written pitch of each note of the chord.
        roles: What ``harmonic_role`` says of each.

    Returns:
        The pitch that each note gives, or ``None`` if it only says how to play. A harmonic's base gives its overtone,
        unless the chord has that written too.
    """
    pitches: list[float | None] = list(written)
    for index, touched in enumerate(written):
        if roles[index] != _TOUCHED:
            continue
        base = _base_under(touched, written, roles)
        if base is None:
            continue
        overtone = written[base] + _OVERTONE_BY_TOUCH[round(touched - written[base])]
        higher_notes = [(pitch, role) for pitch, role in zip(written, roles, strict=True) if pitch > touched]
        is_written = any(role == _SOUNDING or pitch == overtone for pitch, role in higher_notes)
        pitches[base] = None if is_written else overtone
        pitches[index] = None
    if _SOUNDING in roles:
        for index, role in enumerate(roles):
            if role in (_BASE, _TOUCHED):
                pitches[index] = None
    return pitches


def _base_under(touched: float, written: Sequence[float], roles: Sequence[str | None]) -> int | None:
    """Find the note of a chord that is the base of a harmonic.

    Args:
        touched: The written pitch of the place that is touched.
        written: The written pitch of each note of the chord.
        roles: The role of each. A base has that role, or none.

    Returns:
        The index of the highest note whose string gives an overtone when it is touched there, or ``None``.
    """
    bases = [
        index
        for index, pitch in enumerate(written)
        if roles[index] in (_BASE, None) and touched - pitch in _OVERTONE_BY_TOUCH
    ]
    return max(bases, key=written.__getitem__, default=None)
