"""Typed notes, such as ``G4:1 A4:1/2 (B4 C5)+ r:1 D5-50c:2?``, to a melody and back."""

import cmath
import re
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.io.bare_abc import bare_abc
from melodyhmm.io.note_names import NoteNames, without_accents
from melodyhmm.melody import MOST_NOTES, Melody, Note

_LETTERS = "cdefgab"
_SEMITONES = (0, 2, 4, 5, 7, 9, 11)
_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
_LOOK_ALIKES = str.maketrans(
    {
        "♯": "#",
        "＃": "#",
        "♭": "b",
        "♮": "",
        "−": "-",
        "–": "-",
        "—": "-",
        "‐": "-",
        "‑": "-",
        "‖": "||",
        "¢": "c",
        "\ufe0f": "",
        "\u200b": "",
    }
)
_NUMBER = r"(?:[0-9]{1,6}(?:\.[0-9]{0,17})?|\.[0-9]{1,17})"
# A dash before a digit belongs to its note, as cents do. A stroke between two names is a choice, and any other a bar.
_BAR = r":?\|+[:\]]?|/+"
_NOTE = r"(?:[^\s,;()|:-]|-(?=[0-9.])|\|(?=[^\W\d]))+(?::(?!\|)[^\s,;()|:-]*)?"
_TOKEN = re.compile(rf"bpm\s*=\s*[^\s,;]*|\(|\)\+?|{_BAR}|{_NOTE}|:", re.IGNORECASE)
_ACCIDENTAL_WORD = re.compile(
    r"(?<=[^\W\d])[ -]?(?:(sharp|di[eè]s(?:e|is)|sostenido|sustenido|диез)|flat|b[eé]mol(?:le)?|бемоль)"
    r"(?![^\W\d])",
    re.IGNORECASE,
)
_LILYPOND_NOTE = re.compile(r"(?:[a-g](?:[ei]s|[#b])?|r)('*)(1|2|4|8|16|32|)(\.*)")
_WIDEST_LEAP = 19  # semitones
_PITCH = re.compile(rf"([a-g])(#{{1,2}}|b{{1,2}}|)([0-9])?(?:([+-]{_NUMBER})c)?")
_LENGTH = re.compile(rf"({_NUMBER})(?:/({_NUMBER}))?")
_DEFAULT_BEAT_SECONDS = 0.5


def parse_notes(text: str, bpm: float | None = None, name: str | None = None) -> Melody:
    """Read typed notes. A ``bpm=`` in the text takes the place of the argument. ABC with no header is read too."""
    if tune := bare_abc(text, lambda: _parse(text, bpm, name)):
        return replace(tune, name=text if name is None else name, has_tempo=False, offset=0.0)
    return _parse(text, bpm, name)


def _parse(text: str, bpm: float | None, name: str | None) -> Melody:
    plain = _ACCIDENTAL_WORD.sub(lambda word: "#" if word[1] else "b", without_accents(text).translate(_LOOK_ALIKES))
    tokens = list(_TOKEN.finditer(plain))
    _refuse_lilypond([token[0] for token in tokens if not re.fullmatch(rf"{_BAR}|[{{}}]", token[0])])
    reader = _Reader(bpm, NoteNames(token[0].lower() for token in tokens))
    for token in tokens:
        try:
            reader.take(token[0].lower())
        except InputError as error:
            line = f"line {plain.count(chr(10), 0, token.start()) + 1}, " if "\n" in plain.strip() else ""
            raise InputError(f"{line}note {len(reader.notes) + 1}, '{printable(token[0][:40])}': {error}") from None
    return reader.melody(text if name is None else name)


def _refuse_lilypond(words: list[str]) -> None:
    """Its digits are lengths. They are told from octaves where no tune would have such octaves."""
    words = [word for word in words if not word.startswith("\\")]
    notes = [note for word in words if (note := _LILYPOND_NOTE.fullmatch(word.lower()))]
    if len(notes) < max(2, len(words) - 2) or any(":" in word or "=" in word for word in words):
        return
    if any(re.search(r"[a-g#][3567](?![0-9])|[0-9]c", word, re.IGNORECASE) for word in words):  # octaves, or cents
        return
    lower_case, numbered = all(word.islower() for word in words), [note for note in notes if note[2]]
    pitches = [12 * int(note[2]) + _SEMITONES[_LETTERS.index(note[0][0])] for note in numbered if note[0][0] != "r"]
    leap = max((abs(a - b) for a, b in pairwise(pitches)), default=0)
    marked = any(note[1] or note[3] or len(note[2]) > 1 or (note[0][0] == "r" and note[2]) for note in notes)
    if marked or leap > _WIDEST_LEAP + 12 * (not lower_case) or (lower_case and min(pitches, default=0) >= 8 * 12):
        raise InputError(
            "this looks like LilyPond, whose digits are lengths; here a digit is the octave, "
            "and a length in beats follows a colon: write g4 c8 as G:1 C:1/2"
        )


def parse_pitch(name: str) -> float:
    """``E4-50c`` as ``63.5``."""
    return _Reader(None, NoteNames(())).pitch(name.lower().translate(_LOOK_ALIKES))


class _Reader:
    def __init__(self, bpm: float | None, names: NoteNames) -> None:
        self.bpm, self.names = bpm, names
        self.section_start = 0  # where a repeat sign sends the player back to
        self.has_octaves = False
        self.notes: list[Note] = []  # with lengths in beats until the tempo is known
        self.repeats: list[tuple[int, int]] = []
        self.group_start: int | None = None
        self.previous: tuple[int, int] | None = None  # the last pitch, in semitones and in steps of the staff
        self.has_rhythm = False

    def take(self, token: str) -> None:
        if token.startswith("bpm"):
            value = token.partition("=")[2].strip()
            if not re.fullmatch(_NUMBER, value):
                raise InputError("write a tempo as bpm=90")
            self.bpm = float(value)
        elif re.fullmatch(_BAR, token):
            self._bar(token)
        elif token == "(":
            if self.group_start is not None:
                raise InputError("a group cannot hold another group")
            self.group_start = len(self.notes)
        elif token.startswith(")"):
            if self.group_start is None or token != ")+" or not any(n.pitches for n in self.notes[self.group_start :]):
                raise InputError("write a group that may repeat as (A4 B4)+")
            self.repeats.append((self.group_start, len(self.notes) - 1))
            self.group_start = None
        elif len(self.notes) >= MOST_NOTES:
            raise InputError(f"too many notes for a query: the limit is {MOST_NOTES:,}")
        elif token and (self.notes or token.partition(":")[0] != "r" or self.group_start is not None):
            self.notes.append(self._note(token))

    def _bar(self, token: str) -> None:
        """A section between repeat signs is written out twice."""
        if token.startswith(":"):
            if self.group_start is not None or any(last >= self.section_start for _, last in self.repeats):
                raise InputError("a section between repeat signs cannot hold a group, or lie in one")
            self.notes += self.notes[self.section_start :]
        if ":" in token:
            self.section_start = len(self.notes)

    def _note(self, token: str) -> Note:
        names, colon, length = token.removesuffix("?").partition(":")
        beats = 1.0
        if colon:
            match = _LENGTH.fullmatch(length)
            if not match or not float(match[1]) or not float(match[2] or 1):
                raise InputError("a length is a number of beats above zero, as in A4:1, A4:0.5 or A4:1/3")
            beats, self.has_rhythm = float(match[1]) / float(match[2] or 1), True
        if names.count("|") >= 12:
            raise InputError("a note can have at most 12 pitches")
        pitches, first = [], None
        for name in [] if names == "r" else names.split("|"):
            pitches.append(self.pitch(name))
            first = first or self.previous
        self.previous = first or self.previous
        return Note(tuple(dict.fromkeys(pitches)), beats, token.endswith("?"))

    def pitch(self, name: str) -> float:
        if not (match := _PITCH.fullmatch(self.names.in_letters(name))):
            raise InputError(
                "not a note; write a letter from A to G or do, re, mi, then perhaps # or b and an octave, as in F#4"
            )
        step = _LETTERS.index(match[1])
        semitone = _SEMITONES[step] + match[2].count("#") - match[2].count("b")
        choices = [(12 * (octave + 1) + semitone, 7 * octave + step) for octave in range(-2, 12)]
        self.has_octaves |= bool(match[3] and self.notes)  # the first note's says only where the tune starts
        if match[3] or self.previous is None:
            self.previous = choices[int(match[3] or 4) + 2]
        else:
            # A tritone is as far up as down, and goes the way that is nearer on the staff.
            before = self.previous
            self.previous = min(choices, key=lambda choice: (abs(choice[0] - before[0]), abs(choice[1] - before[1])))
        pitch = self.previous[0] + float(match[4] or 0) / 100
        if not 0 <= pitch <= 127:
            raise InputError("the pitch is outside the range of MIDI, which ends at G9")
        return pitch

    def melody(self, name: str) -> Melody:
        if self.group_start is not None:
            raise InputError("a group is not closed; write it as (A4 B4)+")
        if self.bpm is not None:
            require_number("bpm", self.bpm, 5, 2000)
        in_groups = max((last + 1 for _, last in self.repeats), default=0)
        while len(self.notes) > in_groups and not self.notes[-1].pitches:
            self.notes.pop()
        beat = 60 / self.bpm if self.bpm else _DEFAULT_BEAT_SECONDS
        notes = tuple(replace(note, seconds=note.seconds * beat) for note in self.notes)
        return Melody(
            name,
            notes,
            tuple(self.repeats),
            self.bpm is not None and self.has_rhythm,
            self.has_rhythm,
            has_octaves=self.has_octaves,
        )


def name_pitch(pitch: float) -> str:
    """``64.0`` as ``E4``, and ``63.5`` as ``E4-50c``."""
    nearest = int((pitch + 0.5) // 1)
    cents = round(100 * (pitch - nearest))
    return f"{_NAMES[nearest % 12]}{nearest // 12 - 1}{f'{cents:+}c' if cents else ''}"


def note_names(melody: Melody) -> list[list[str]]:
    """For each note's pitches. Heard notes are named by the nearest semitones in the singer's own tuning."""
    offset = cmath.phase(sum(cmath.exp(2j * cmath.pi * pitch) for pitch in melody.pitches)) / (2 * cmath.pi)
    return [
        [name_pitch(round(pitch - offset) if melody.heard else pitch) for pitch in note.pitches]
        for note in melody.notes
    ]


def format_notes(melody: Melody) -> str:
    """Text that ``parse_notes`` reads back, with lengths to the nearest sixteenth of a beat."""
    firsts, lasts = {first for first, _ in melody.repeats}, {last for _, last in melody.repeats}
    words = [f"bpm={60 / _DEFAULT_BEAT_SECONDS:g}"] if melody.has_tempo else []
    for index, (note, names) in enumerate(zip(melody.notes, note_names(melody), strict=True)):
        beats = Fraction(max(1, round(16 * note.seconds / _DEFAULT_BEAT_SECONDS)), 16)
        length = f":{float(beats):g}" if melody.has_rhythm else ""
        word = ("|".join(names) or "r") + length + "?" * note.optional
        words.append("(" * (index in firsts) + word + ")+" * (index in lasts))
    return " ".join(words)
