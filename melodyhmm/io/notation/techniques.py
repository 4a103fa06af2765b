"""What some of MusicXML's signs do to the pitch that sounds: microtonal accidentals, and harmonics."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

_COMMA = 12 / 53  # semitones, in Turkish music
_MICROTONES = {
    **dict.fromkeys(("quarter-sharp", "sori", "natural-up", "sharp-down"), 0.5),
    **dict.fromkeys(("quarter-flat", "koron", "natural-down", "flat-up"), -0.5),
    **dict.fromkeys(("three-quarters-sharp", "sharp-up"), 1.5),
    **dict.fromkeys(("three-quarters-flat", "flat-down"), -1.5),
    **{
        f"{name}-{commas}": way * commas * _COMMA
        for name, way in (("sharp", 1), ("flat", -1))
        for commas in range(1, 6)
    },
    "slash-quarter-sharp": 5 * _COMMA,
    "slash-sharp": 8 * _COMMA,
    "slash-flat": -4 * _COMMA,
    "double-slash-flat": -8 * _COMMA,
}
# SMuFL's names give a size and then a direction. The first that fits counts.
_GLYPH_SIZES = {
    "FiveQuarterTones": 2.5,
    "ThreeQuarterTones": 1.5,
    "QuarterTone": 0.5,
    "NarrowReversedFlatAndFlat": 1.5,
    "ReversedFlatAndFlat": 1.5,
    "NarrowReversed|FilledReversed|Reversed|Half": 0.5,
    "Koma": _COMMA,
    "Bakiye": 4 * _COMMA,
    "KucukMucenneb": 5 * _COMMA,
    "BuyukMucenneb": 8 * _COMMA,
    **{f"{commas}Comma": commas * _COMMA for commas in range(1, 6)},
}
_OVERTONES = {
    12: 12,
    7: 19,
    19: 19,
    5: 24,
    24: 24,
    4: 28,
    9: 28,
    16: 28,
    3: 31,
}  # by the touched interval, in semitones
BASE, TOUCHED, SOUNDING = "base-pitch", "touching-pitch", "sounding-pitch"


def microtone_of(accidental: Element) -> float | None:
    """Semitones, if it is a microtonal sign."""
    glyph = accidental.get("smufl", "").removeprefix("accidental")
    size = next((size for name, size in _GLYPH_SIZES.items() if re.match(name, glyph)), None)
    if size and (way := re.search("Flat|Sharp", glyph)):
        return size if way[0] == "Sharp" else -size
    return _MICROTONES.get(glyph.lower(), _MICROTONES.get((accidental.text or "").strip()))


def harmonic_role(note: Element) -> str | None:
    if (notations := note.find("notations")) is not None:
        for role in (SOUNDING, TOUCHED, BASE):
            if notations.find(f"technical/harmonic/{role}") is not None:
                return role
    return TOUCHED if note.findtext("notehead", "").strip() == "diamond" else None


def sounding_in(chord: Sequence[tuple[float, str | None]]) -> list[float | None]:
    """From each note's written pitch and role, to the pitch that it gives; ``None`` if it only says where to touch."""
    pitches: list[float | None] = [pitch for pitch, _ in chord]
    for at, (touched, role) in enumerate(chord):
        bases = (b for b, (low, kind) in enumerate(chord) if kind in (BASE, None) and touched - low in _OVERTONES)
        if role == TOUCHED and (base := max(bases, key=lambda b: chord[b][0], default=None)) is not None:
            overtone = chord[base][0] + _OVERTONES[round(touched - chord[base][0])]
            is_given = any(kind == SOUNDING or pitch == overtone for pitch, kind in chord if pitch > touched)
            pitches[base], pitches[at] = None if is_given else overtone, None
    if any(role == SOUNDING for _, role in chord):
        return [None if role in (BASE, TOUCHED) else pitch for pitch, (_, role) in zip(pitches, chord, strict=True)]
    return pitches
