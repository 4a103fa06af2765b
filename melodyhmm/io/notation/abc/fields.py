"""What ABC's fields set: the key, the metre, the unit length, the transposition, the tempo and the order of parts.

A *field* is a letter, a colon and a value, such as ``K:G``. The *unit length* is that of a note with no length written.
"""

import re
from dataclasses import dataclass, field, replace

from melodyhmm.errors import InputError, printable
from melodyhmm.io.notation.bars import SEMITONES, bar_length, count_beats

# A double sharp, a double flat, a natural, or a sharp or flat that may have a fraction. Other patterns include this.
ACCIDENTAL = r"(?:\^\^|__|=|[_^](?:[0-9]{0,3}/[0-9]{0,3})?)"
_DIRECTION_BY_SIGN = {"^": 1, "_": -1, "=": 0}
_MIDDLE_C = 60
_QUOTED_TEXT = re.compile(r'"[^"]*"')
_FRACTION = re.compile(r"([0-9]{1,4})\s*/\s*([1-9][0-9]{0,3})")

# The key.
_ORDER_OF_SHARPS = "fcgdaeb"
_SHARPS_BY_TONIC_SIGN = {"": 0, "#": 7, "♯": 7, "b": -7, "♭": -7}
_SHARPS_BY_MODE = {  # the sharps that each mode has beyond those of the major key with the same tonic
    "lyd": 1,
    "maj": 0,
    "ion": 0,
    "mix": -1,
    "dor": -2,
    "min": -3,
    "aeo": -3,
    "m": -3,
    "phr": -4,
    "loc": -5,
}
_CLEF_NAMES = "treble|bass|alto|tenor|bari|soprano|mezzo|perc"
_KEY = re.compile(
    rf"""
    (?! (?i:{_CLEF_NAMES}) )                            # "Bass" is not the key of B.
    (?P<tonic>
        [A-G]
      | [a-g] (?! [a-z]{{3}} | [a-z]{{2,}}= )           # A small letter counts if it begins no word,
      | [a-g] (?= [#b]? (?:m|dor) )                     # or if a mode follows it.
    )
    (?P<sign> [#b♯♭]? )
    (?i:
        \s* (?P<mode> lyd|maj|ion|mix|dor|min|aeo|phr|loc )
        [a-z]*? (?= clef= | exp | [^a-z] | $ )          # the rest of the mode's name
      | (?: \s+ (?!m=) )? (?P<minor> m )                # m= would be the middle note of the staff.
        (?= clef= | [^a-z] | $ )
    )?
    """,
    re.VERBOSE,
)
# A key field need not name a key, if it begins with a property, a clef or a list of accidentals.
_KEY_FIELD_WITHOUT_KEY = re.compile(rf"\w+\s*=|{_CLEF_NAMES}|exp|{ACCIDENTAL}", re.IGNORECASE)
_PROPERTY = re.compile(r"(?!exp=)[a-z]{2,}=\S*|\b[mt]=\S*")  # Its = is no natural.
_LISTED_ACCIDENTAL = re.compile(rf"({ACCIDENTAL})([A-Ga-g])")
_EXPLICIT = re.compile(r"(?<![a-z])exp", re.IGNORECASE)  # The accidentals that are listed are the whole signature.

# The clef and the transposition, in a key field or a voice field.
_CLEF = re.compile(
    rf"""
    (?: clef \s* = \s* | \b (?={_CLEF_NAMES}) )
    (?P<name> [A-Za-z]+ )
    [1-5]?                      # the line of the staff that it is on
    (?P<octave> [+-]8 )?
    """,
    re.VERBOSE,
)
_SEMITONES_BY_CLEF_OCTAVE = {None: 0, "+8": 12, "-8": -12}
_PERCUSSION_CLEFS = ("perc", "percussion", "P")
_SHIFT_BY_NUMBER = re.compile(r"\b(transpose|t|octave)\s*=\s*([+-]?[0-9]{1,2})")
_SHIFT_BY_NOTES = re.compile(rf"\b(?:sound|shift)=((?:{ACCIDENTAL}?[A-Ga-g][,']*){{2}})")
_PITCH = re.compile(rf"({ACCIDENTAL}?)([A-Ga-g])([,']*)")

# Instructions.
_PROPAGATE_ACCIDENTALS = re.compile(r"propagate-accidentals\s+(not|octave|pitch)")
_MIDI_TRANSPOSE = re.compile(r"MIDI[ =]+transpose\s+([+-]?[0-9]{1,2})")
_MIDI_DRUM_CHANNEL = re.compile(r"MIDI[ =]+channel\s+10\b")

# The metre and the tempo.
_METERS_BY_SIGN = {"C": "4/4", "C|": "2/2"}
_TEMPO_COUNT = re.compile(r"\s*([0-9]{1,4})")
_DIGIT = re.compile("[0-9]")
_SLOWEST_TEMPO_IN_UNITS = 75  # quarter notes a minute. A bare number that would give less is taken to count beats.

# The order of parts.
_PART_ORDER = re.compile(r"[A-Z0-9(). ]+")
_PART_ORDER_TOKEN = re.compile(r"[A-Z()]|[0-9]{1,4}")
_MOST_PARTS = 1000


def alteration(sign: str) -> float:
    """Read an accidental as semitones. ``^/`` is a quarter tone up, and ``_3/2`` is three of them down."""
    numerator, stroke, denominator = sign[1:].partition("/")
    direction = _DIRECTION_BY_SIGN[sign[0]]
    if not stroke:
        return len(sign) * direction
    divisor = int(denominator or 0) or 2
    return int(numerator or 1) / divisor * direction


def natural_pitch(letter: str, octave_marks: str) -> int:
    """Return the MIDI number of a note without its accidental. Middle C is ``C``, with ``c`` above and ``C,`` below."""
    octaves = octave_marks.count("'") - octave_marks.count(",")
    if letter.islower():
        octaves += 1
    return _MIDDLE_C + SEMITONES[letter.lower()] + 12 * octaves


@dataclass
class VoiceSettings:
    """What the fields have set for one voice, or for a tune before it has voices.

    Attributes:
        signature: The key signature's semitones, by lower-case letter.
        bar_length: The quarter notes in a bar, unless the metre is free.
        is_compound: Whether the beats come in threes, as in 6/8.
        unit: The quarter notes in a note that has no length written, once that is known.
        shifts: The semitones from written to sounding pitch, by what causes them. They add up.
        is_unpitched: Whether the notes are drums.
        accidentals_hold: How far an accidental reaches in its bar: to its ``"pitch"`` in every octave, to its own
            ``"octave"``, or ``"not"`` beyond its note.
    """

    signature: dict[str, float] = field(default_factory=dict)
    bar_length: float | None = None
    is_compound: bool = False
    unit: float | None = None
    shifts: dict[str, float] = field(default_factory=dict)
    is_unpitched: bool = False
    accidentals_hold: str = "pitch"

    def copy(self) -> "VoiceSettings":
        """Make settings that start as these and can change apart from them."""
        return replace(self, signature=dict(self.signature), shifts=dict(self.shifts))

    def read_field(self, name: str, value: str) -> None:
        """Apply a ``K:``, ``V:``, ``M:``, ``L:`` or ``I:`` field, by its letter and value. Others are ignored."""
        if name == "K":
            self._read_key(value)
            self._read_clef_and_shifts(value)
        elif name == "V":
            self._read_clef_and_shifts(value)
        elif name == "M":
            self._read_meter(value)
        elif name == "L":
            self._read_unit(value)
        elif name == "I":
            self._read_instruction(value)

    def _read_key(self, value: str) -> None:
        """Set the signature from a key and any accidentals that are listed after it."""
        after_key = value
        # H is German for B.
        in_english = "B" + value[1:] if value.startswith("H") else value
        if value.lower().startswith("none"):
            self.signature = {}
        elif value.lower().startswith("hp"):
            self.signature = {"f": 1, "c": 1}  # as the Highland pipes sound
        elif key := _KEY.match(in_english):
            self.signature = _key_signature(key)
            after_key = value[key.end() :]
        elif value and not _KEY_FIELD_WITHOUT_KEY.match(value):
            raise InputError(f"K:{printable(value[:20])} is not a key such as K:G or K:Ador")

        if _EXPLICIT.search(after_key):
            self.signature = {}
        for sign, letter in _LISTED_ACCIDENTAL.findall(_PROPERTY.sub("", after_key)):
            self.signature[letter.lower()] = alteration(sign)

    def _read_clef_and_shifts(self, value: str) -> None:
        """Set the transpositions, and whether the notes are drums, from a key or voice field's clef and properties."""
        value = _QUOTED_TEXT.sub("", value)  # A voice's name may be that of a clef.
        if clef := _CLEF.search(value):
            self.shifts["clef"] = _SEMITONES_BY_CLEF_OCTAVE[clef["octave"]]
            self.is_unpitched = clef["name"] in _PERCUSSION_CLEFS
        for name, amount in _SHIFT_BY_NUMBER.findall(value):
            if name == "octave":
                self.shifts["octave"] = 12 * int(amount)
            else:
                self.shifts["transpose"] = int(amount)
        if notes := _SHIFT_BY_NOTES.search(value):
            written, sounding = _PITCH.findall(notes[1])
            self.shifts["transpose"] = _altered_pitch(*sounding) - _altered_pitch(*written)

    def _read_meter(self, value: str) -> None:
        """Set the bar length from a metre such as ``6/8``, ``C|`` or ``2+3/8``. An unreadable metre is free."""
        signature = _METERS_BY_SIGN.get(value.upper(), value)
        numerator, _, denominator = signature.partition("/")
        beats = count_beats(numerator)
        self.bar_length = bar_length(beats, denominator) if beats else None
        self.is_compound = beats > 3 and beats % 3 == 0

    def _read_unit(self, value: str) -> None:
        fraction = _FRACTION.match(value + "/1")  # L:1 is a whole note.
        if not fraction or not int(fraction[1]):
            raise InputError(f"L:{printable(value[:20])} is not a length such as L:1/8")
        self.unit = _quarters(fraction[1], fraction[2])

    def _read_instruction(self, value: str) -> None:
        """Apply an instruction that sets how far accidentals reach, a MIDI transposition, or the MIDI drum channel."""
        if reach := _PROPAGATE_ACCIDENTALS.match(value):
            self.accidentals_hold = reach[1]
        elif semitones := _MIDI_TRANSPOSE.match(value):
            self.shifts["player"] = int(semitones[1])
        elif _MIDI_DRUM_CHANNEL.match(value):
            self.is_unpitched = True


def _key_signature(key: re.Match[str]) -> dict[str, float]:
    """Compute the semitones by which a key, as ``_KEY`` matched it, alters each letter.

    The key is first reduced to a count of sharps, which is negative for flats: D major has 2, and G minor has -2.
    """
    mode = key["mode"] or key["minor"] or "maj"
    major_sharps = _ORDER_OF_SHARPS.index(key["tonic"].lower()) - 1  # F has one flat, and C has nothing.
    sharps = major_sharps + _SHARPS_BY_TONIC_SIGN[key["sign"]] + _SHARPS_BY_MODE.get(mode.lower(), 0)
    # The letter at place `turn` in the order of sharps is sharp once sharps > turn, and doubly so seven sharps later.
    # It is flat once sharps < turn - 6, so flats come in the reverse order. The floor division covers all of these.
    return {letter: (sharps + 6 - turn) // 7 for turn, letter in enumerate(_ORDER_OF_SHARPS)}


def _altered_pitch(sign: str, letter: str, octave_marks: str) -> float:
    return natural_pitch(letter, octave_marks) + alteration(sign or "=")


def _quarters(numerator: str, denominator: str) -> float:
    """Convert a fraction of a whole note to quarter notes."""
    return 4 * int(numerator) / int(denominator)


def tempo_of(value: str, unit: float) -> float | None:
    """Read a tempo field as quarter notes a minute, or return ``None`` if it has only words.

    Args:
        value: As in ``3/8=90``, or in the older forms ``C3=90`` and ``90``, which count unit lengths.
        unit: The voice's unit length, in quarter notes.
    """
    beat, _, after_beat = _QUOTED_TEXT.sub("", value).rpartition("=")
    digits = _TEMPO_COUNT.match(after_beat)
    if not digits:
        return None
    count = int(digits[1])
    if fractions := _FRACTION.findall(beat):
        beat_quarters = sum(_quarters(numerator, denominator) for numerator, denominator in fractions)
        return count * beat_quarters
    digit = _DIGIT.search(beat)
    units_a_beat = int(digit[0]) if digit else 1
    tempo = count * unit * units_a_beat
    # A bare number once counted unit lengths, but many people mean beats.
    if not beat and tempo <= _SLOWEST_TEMPO_IN_UNITS:
        return count
    return tempo


def order_of(value: str) -> list[str]:
    """Write out the order of parts in a header's P: field, so that ``A(BC)2`` gives A, B, C, B, C.

    A field with words in it gives no order.
    """
    if not _PART_ORDER.fullmatch(value):
        return []
    open_groups: list[list[str]] = [[]]
    latest: list[str] = []  # the part or the group that a number would repeat
    for token in _PART_ORDER_TOKEN.findall(value):
        if token == "(":
            open_groups.append([])
        elif token == ")":
            if len(open_groups) > 1:
                latest = open_groups.pop()
                open_groups[-1] += latest
        elif token.isdecimal():
            open_groups[-1] += latest * (int(token) - 1)
        else:
            latest = [token]
            open_groups[-1] += latest
        if len(open_groups[-1]) > _MOST_PARTS or len(open_groups) > _MOST_PARTS:
            raise InputError(f"endless repeats: the limit is {_MOST_PARTS:,} parts in P:")
    return open_groups[0]
