"""What ABC's fields set: the key, the metre, the unit length, the transposition, the tempo and the order of parts."""

import re
from dataclasses import dataclass, field

from melodyhmm.errors import InputError, printable
from melodyhmm.io.notation.bars import SEMITONES

ACCIDENTAL = r"(?:\^\^|__|=|[_^](?:[0-9]{0,3}/[0-9]{0,3})?)"
_FIFTHS = "fcgdaeb"
_MODES = {"lyd": 1, "maj": 0, "ion": 0, "mix": -1, "dor": -2, "min": -3, "aeo": -3, "m": -3, "phr": -4, "loc": -5}
_CLEFS = "treble|bass|alto|tenor|bari|soprano|mezzo|perc"
_KEY = re.compile(
    rf"(?!(?i:{_CLEFS}))([A-G]|[a-g](?![a-z]{{3}}|[a-z]{{2,}}=)|[a-g](?=[#b]?(?:m|dor)))([#b♯♭]?)"
    r"(?i:\s*(?:(lyd|maj|ion|mix|dor|min|aeo|phr|loc)[a-z]*?(?=clef=|exp|[^a-z]|$))|(?:\s+(?!m=))?(m)(?=clef=|[^a-z]|$))?"
)
_FRACTION = re.compile(r"([0-9]{1,4})\s*/\s*([1-9][0-9]{0,3})")
_MOST_PARTS = 1000


def alteration(sign: str) -> float:
    """Semitones. ``^/`` is a quarter tone, and ``_3/2`` three of them."""
    above, stroke, below = sign[1:].partition("/")
    size = int(above or 1) / (int(below or 2) or 2) if stroke else len(sign)
    return size * {"^": 1, "_": -1, "=": 0}[sign[0]]


@dataclass
class Settings:
    """One voice's. Lengths are in quarter notes."""

    signature: dict[str, float] = field(default_factory=dict)  # semitones, by letter
    meter: float | None = None
    compound: bool = False
    unit: float | None = None
    shifts: dict[str, float] = field(default_factory=dict)  # semitones, by what causes them
    unpitched: bool = False
    accidentals_hold: str = "pitch"  # in every octave, in their own "octave", or "not"

    def take(self, name: str, value: str) -> None:
        if name == "K":
            self._key(value)
        elif name == "M":
            self._meter(value)
        elif name == "L":
            if not (found := _FRACTION.match(value + "/1")) or not int(found[1]):
                raise InputError(f"L:{printable(value[:20])} is not a length such as L:1/8")
            self.unit = 4 * int(found[1]) / int(found[2])
        elif name == "I":
            if found := re.match(r"propagate-accidentals\s+(not|octave|pitch)", value):
                self.accidentals_hold = found[1]
            elif found := re.match(r"MIDI[ =]+transpose\s+([+-]?[0-9]{1,2})", value):
                self.shifts = self.shifts | {"player": int(found[1])}
            self.unpitched |= re.match(r"MIDI[ =]+channel\s+10\b", value) is not None
        if name in "KV":
            self._staff(re.sub(r'"[^"]*"', "", value))

    def _key(self, value: str) -> None:
        rest = value
        if value.lower().startswith(("none", "hp")):
            self.signature = {} if value.lower().startswith("none") else {"f": 1, "c": 1}  # as bagpipes sound
        elif key := _KEY.match(re.sub("^H", "B", value)):
            mode, rest = (key[3] or key[4] or "").lower(), value[key.end() :]
            sharps = (
                _FIFTHS.index(key[1].lower()) - 1 + 7 * {"#": 1, "♯": 1, "": 0}.get(key[2], -1) + _MODES.get(mode, 0)
            )
            self.signature = {letter: (sharps + 6 - at) // 7 for at, letter in enumerate(_FIFTHS)}
        elif value and not re.match(rf"\w+\s*=|{_CLEFS}|exp|{ACCIDENTAL}", value, re.IGNORECASE):
            raise InputError(f"K:{printable(value[:20])} is not a key such as K:G or K:Ador")
        listed = re.findall(rf"({ACCIDENTAL})([A-Ga-g])", re.sub(r"(?!exp=)[a-z]{2,}=\S*|\b[mt]=\S*", "", rest))
        kept = {} if re.search(r"(?<![a-z])exp", rest, re.IGNORECASE) else self.signature
        self.signature = kept | {letter.lower(): alteration(sign) for sign, letter in listed}

    def _meter(self, value: str) -> None:
        above, stroke, below = {"C": "4/4", "C|": "2/2"}.get(value.upper(), value).partition("/")
        beats, unit = sum(map(int, re.findall("[0-9]{1,3}", above))), re.match(r"\s*([1-9][0-9]{0,2})", below)
        self.meter = 4 * beats / int(unit[1]) if stroke and beats and unit else None
        self.compound = beats > 3 and beats % 3 == 0

    def _staff(self, value: str) -> None:
        shifts = {}
        if clef := re.search(rf"(?:clef\s*=\s*|\b(?={_CLEFS}))([A-Za-z]+)[1-5]?([+-]8)?", value):
            shifts["clef"], self.unpitched = 1.5 * int(clef[2] or 0), clef[1] in ("perc", "percussion", "P")
        for name, amount in re.findall(r"\b(transpose|t|octave)\s*=\s*([+-]?[0-9]{1,2})", value):
            shifts[name[0]] = int(amount) * (12 if name == "octave" else 1)
        if pair := re.search(rf"\b(?:sound|shift)=((?:{ACCIDENTAL}?[A-Ga-g][,']*){{2}})", value):
            written, sounding = re.findall(rf"({ACCIDENTAL}?)([A-Ga-g])([,']*)", pair[1])
            shifts["t"] = _pitch(*sounding) - _pitch(*written)
        self.shifts = self.shifts | shifts


def natural_pitch(letter: str, octaves: str) -> int:
    return 60 + SEMITONES[letter.lower()] + 12 * (letter.islower() + octaves.count("'") - octaves.count(","))


def _pitch(sign: str, letter: str, octaves: str) -> float:
    return natural_pitch(letter, octaves) + alteration(sign or "=")


def tempo_of(value: str, unit: float) -> float | None:
    """Quarter notes a minute."""
    beat, _, count = re.sub(r'"[^"]*"', "", value).rpartition("=")
    if not (found := re.match(r"\s*([0-9]{1,4})", count)):
        return None
    if fractions := _FRACTION.findall(beat):
        return int(found[1]) * sum(4 * int(above) / int(below) for above, below in fractions)
    units = re.search("[0-9]", beat)
    # A bare number once counted unit lengths, but many people mean beats.
    in_units = int(found[1]) * unit * int(units[0] if units else 1)
    return in_units if beat or in_units > 75 else int(found[1])


def order_of(value: str) -> list[str]:
    """``A(BC)2`` as A, B, C, B, C. Words in the field give no order."""
    if not re.fullmatch(r"[A-Z0-9(). ]+", value):
        return []
    groups, last = [list[str]()], list[str]()
    for token in re.findall(r"[A-Z()]|[0-9]{1,4}", value):
        if token == "(":
            groups.append([])
        elif token.isdecimal():
            groups[-1] += last * (int(token) - 1)
        elif token != ")" or len(groups) > 1:
            last = groups.pop() if token == ")" else [token]
            groups[-1] += last
        if len(groups[-1]) > _MOST_PARTS or len(groups) > _MOST_PARTS:
            raise InputError(f"endless repeats: the limit is {_MOST_PARTS:,} parts in P:")
    return groups[0]
