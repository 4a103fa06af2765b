"""Reading typed notes, such as ``G4:1 A4:1/2 (B4 C5)+ r:1 D5-50c:2?``, as a melody, and writing a melody as them.

A note is a pitch, or several with ``|`` between them, or ``r`` for a rest. A length in beats may follow a colon, and a
``?`` makes the note optional. ``(...)+`` is a group that may repeat.
"""

import cmath
import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.io.bare_abc import bare_abc
from melodyhmm.io.lilypond import looks_like_lilypond
from melodyhmm.io.notation.bars import SEMITONES
from melodyhmm.io.note_names import NoteNames, without_accents
from melodyhmm.melody import MOST_NOTES, Melody, Note

_LETTERS = "cdefgab"
_PITCH_CLASS_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
_DEFAULT_BEAT_SECONDS = 0.5
_DEFAULT_OCTAVE = 4  # the octave of a first note that is written without one
_OCTAVES = range(-2, 12)  # These reach beyond MIDI's range at both ends, so a tune that strays out of it is refused.
_MOST_CHOICES = 12  # the most alternative pitches that one note may have
_SLOWEST_BPM = 5
_FASTEST_BPM = 2000

# What word processors and phones put in the place of the plain signs.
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
# In these patterns, [^\W\d] is a letter of any alphabet.
_ACCIDENTAL_WORD = re.compile(
    r"""
    (?<=[^\W\d]) [ -]?      # after a note's name
    (?: (?P<sharp> sharp | di[eè]s(?:e|is) | sostenido | sustenido | диез )
      | flat | b[eé]mol(?:le)? | бемоль
    )
    (?![^\W\d])
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NUMBER = re.compile(r"(?:[0-9]{1,6}(?:\.[0-9]{0,17})?|\.[0-9]{1,17})")
_BAR_LINE = re.compile(r":?\|+[:\]]?|/+")
_TOKEN = re.compile(
    rf"""
      bpm \s* = \s* [^\s,;]*            # a tempo
    | \( | \)\+?                        # the start or the end of a group
    | {_BAR_LINE.pattern}
    | (?: [^\s,;()|:-]                  # a note's pitches, in which
        | - (?=[0-9.])                  # a dash before a digit begins the cents, and
        | \| (?=[^\W\d])                # a stroke before a name is a choice, where any other is a bar line;
      )+
      (?: : (?!\|) [^\s,;()|:-]* )?     # and then its length, unless the colon begins a repeat sign
    | :                                 # a stray colon, which will be refused
    """,
    re.IGNORECASE | re.VERBOSE,
)
_PITCH = re.compile(
    rf"""
    (?P<letter> [a-g] )
    (?P<accidentals> \#{{1,2}} | b{{1,2}} | )
    (?P<octave> [0-9] )?
    (?: (?P<cents> [+-] {_NUMBER.pattern} ) c )?
    """,
    re.VERBOSE,
)
_LENGTH = re.compile(rf"(?P<numerator>{_NUMBER.pattern})(?:/(?P<denominator>{_NUMBER.pattern}))?")


def parse_notes(text: str, bpm: float | None = None, name: str | None = None) -> Melody:
    """Read typed notes, or ABC that has no header, as a melody.

    Args:
        text: The notes.
        bpm: The tempo of typed notes, in beats a minute. A ``bpm=`` in the text takes its place. It is ignored if the
            text is read as ABC, whose melody is marked as having no tempo.
        name: What to call the melody, if not by its text.

    Raises:
        InputError: If the text cannot be read. The message points at the note that is wrong.
    """
    if name is None:
        name = text
    if tune := bare_abc(text):
        return replace(tune, name=name, has_tempo=False, offset=0.0)
    return _parse_typed(text, bpm, name)


def parse_pitch(name: str) -> float:
    """Read the name of one pitch as a MIDI number, so that ``E4-50c`` gives 63.5. The default octave is 4."""
    reader = _TypedNoteReader(bpm=None, names=NoteNames(()))
    return reader.read_pitch(name.lower().translate(_LOOK_ALIKES))


def _parse_typed(text: str, bpm: float | None, name: str) -> Melody:
    """Read a text as typed notes, never as ABC. The arguments are those of ``parse_notes``.

    Raises:
        InputError: If the text looks like LilyPond, or has a mistake. A bad token is quoted, with its place.
    """
    plain = without_accents(text).translate(_LOOK_ALIKES)
    plain = _ACCIDENTAL_WORD.sub(_sign_for_word, plain)
    tokens = list(_TOKEN.finditer(plain))
    words = [token[0] for token in tokens if not _BAR_LINE.fullmatch(token[0])]
    if looks_like_lilypond(words):
        raise InputError(
            "this looks like LilyPond, whose digits are lengths; here a digit is the octave, "
            "and a length in beats follows a colon: write g4 c8 as G:1 C:1/2"
        )

    reader = _TypedNoteReader(bpm, NoteNames(word.lower() for word in words))
    for token in tokens:
        try:
            reader.read_token(token[0].lower())
        except InputError as error:
            place = f"note {len(reader.notes) + 1}"
            if "\n" in plain.strip():
                line_number = plain.count("\n", 0, token.start()) + 1
                place = f"line {line_number}, {place}"
            raise InputError(f"{place}, '{printable(token[0][:40])}': {error}") from None
    return reader.finish(name)


def _sign_for_word(word: re.Match[str]) -> str:
    """Return ``#`` or ``b`` for a match of ``_ACCIDENTAL_WORD``, such as "sharp" or "bémol"."""
    return "#" if word["sharp"] else "b"


class _SpelledPitch(NamedTuple):
    """A pitch without its cents, both as it sounds and as it lies on the staff."""

    midi_number: int
    staff_step: int  # lines and spaces above C0


class _TypedNoteReader:
    """A reader that is given the tokens of typed notes in order, in lower case, and then makes their melody.

    There are two ways to repeat. A *group*, ``(...)+``, may be played any number of times, and is recorded in the
    melody's ``repeats``. A *section* between ``|:`` and ``:|`` is played twice, and is simply written out again.
    """

    def __init__(self, bpm: float | None, names: NoteNames) -> None:
        self.bpm = bpm
        self.names = names
        self.notes: list[Note] = []  # Their lengths are in beats until the tempo is known.
        self.repeats: list[tuple[int, int]] = []  # the indices of each group's first and last note
        self.group_start: int | None = None  # the first note of the group that is open
        self.section_start = 0  # the note that a repeat sign sends the player back to
        self.previous: _SpelledPitch | None = None  # A note without an octave lies nearest to this.
        self.has_octaves = False  # whether any note after the first has had its octave written
        self.has_rhythm = False  # whether any note has had its length written

    def read_token(self, token: str) -> None:
        """Read a tempo, a bar line, one end of a group, a note or a rest."""
        if token.startswith("bpm"):
            self._read_tempo(token)
        elif _BAR_LINE.fullmatch(token):
            self._read_bar_line(token)
        elif token == "(":
            self._open_group()
        elif token.startswith(")"):
            self._close_group(token)
        elif len(self.notes) >= MOST_NOTES:
            raise InputError(f"too many notes for a query: the limit is {MOST_NOTES:,}")
        elif not self._is_leading_rest(token):
            self.notes.append(self._read_note(token))

    def finish(self, name: str) -> Melody:
        """Make the melody of all that has been read, without any rests at its end."""
        if self.group_start is not None:
            raise InputError("a group is not closed; write it as (A4 B4)+")
        if self.bpm is not None:
            require_number("bpm", self.bpm, _SLOWEST_BPM, _FASTEST_BPM)
        # A rest at the end of a group stays, because it lies between the repeats.
        after_groups = max((last + 1 for _, last in self.repeats), default=0)
        while len(self.notes) > after_groups and not self.notes[-1].pitches:
            self.notes.pop()

        beat_seconds = 60 / self.bpm if self.bpm else _DEFAULT_BEAT_SECONDS
        notes = tuple(replace(note, seconds=note.seconds * beat_seconds) for note in self.notes)
        return Melody(
            name,
            notes,
            repeats=tuple(self.repeats),
            has_tempo=self.bpm is not None and self.has_rhythm,
            has_rhythm=self.has_rhythm,
            has_octaves=self.has_octaves,
        )

    def read_pitch(self, name: str) -> float:
        """Read one pitch as a MIDI number. If it has no octave, it gets the one nearest to the pitch before."""
        match = _PITCH.fullmatch(self.names.in_letters(name))
        if not match:
            raise InputError(
                "not a note; write a letter from A to G or do, re, mi, then perhaps # or b and an octave, as in F#4"
            )
        letter = match["letter"]
        alteration = match["accidentals"].count("#") - match["accidentals"].count("b")
        if match["octave"]:
            spelled = _spell(letter, alteration, int(match["octave"]))
            # The first note's octave says only where the tune starts.
            if self.notes:
                self.has_octaves = True
        elif self.previous is None:
            spelled = _spell(letter, alteration, _DEFAULT_OCTAVE)
        else:
            choices = [_spell(letter, alteration, octave) for octave in _OCTAVES]
            spelled = min(choices, key=partial(_distance, self.previous))
        self.previous = spelled

        cents = float(match["cents"] or 0)
        pitch = spelled.midi_number + cents / 100
        if not 0 <= pitch <= 127:
            raise InputError("the pitch is outside the range of MIDI, which ends at G9")
        return pitch

    def _read_tempo(self, token: str) -> None:
        value = token.partition("=")[2].strip()
        if not _NUMBER.fullmatch(value):
            raise InputError("write a tempo as bpm=90")
        self.bpm = float(value)

    def _read_bar_line(self, token: str) -> None:
        """Read a bar line. ``:|`` appends the section's notes again, and any repeat sign begins a new section."""
        if token.startswith(":"):
            holds_group = any(last >= self.section_start for _, last in self.repeats)
            if holds_group or self.group_start is not None:
                raise InputError("a section between repeat signs cannot hold a group, or lie in one")
            self.notes += self.notes[self.section_start :]
        if ":" in token:
            self.section_start = len(self.notes)

    def _open_group(self) -> None:
        if self.group_start is not None:
            raise InputError("a group cannot hold another group")
        self.group_start = len(self.notes)

    def _close_group(self, token: str) -> None:
        """Record the open group as a repeat. It must end with ``)+``, and hold more than rests."""
        first = self.group_start
        if first is None or token != ")+" or not any(note.pitches for note in self.notes[first:]):
            raise InputError("write a group that may repeat as (A4 B4)+")
        self.repeats.append((first, len(self.notes) - 1))
        self.group_start = None

    def _is_leading_rest(self, token: str) -> bool:
        """Check whether a token is a rest before the tune begins, which is left out unless it is in a group."""
        return not self.notes and self.group_start is None and token.partition(":")[0] == "r"

    def _read_note(self, token: str) -> Note:
        """Read a note or a rest, with its length in beats."""
        names, colon, length = token.removesuffix("?").partition(":")
        beats = 1.0
        if colon:
            beats = _read_beats(length)
            self.has_rhythm = True
        pitches = () if names == "r" else self._read_choices(names.split("|"))
        return Note(pitches, beats, optional=token.endswith("?"))

    def _read_choices(self, names: list[str]) -> tuple[float, ...]:
        """Read the alternative pitches of one note, as in ``E4|Eb4``, as MIDI numbers without duplicates.

        If the next note has no octave, it is placed nearest to the first of them.
        """
        if len(names) > _MOST_CHOICES:
            raise InputError(f"a note can have at most {_MOST_CHOICES} pitches")
        pitches = [self.read_pitch(names[0])]
        first_choice = self.previous
        for name in names[1:]:
            pitch = self.read_pitch(name)
            if pitch not in pitches:
                pitches.append(pitch)
        self.previous = first_choice
        return tuple(pitches)


def _read_beats(length: str) -> float:
    """Read a length such as ``1``, ``0.5`` or ``1/3``."""
    if match := _LENGTH.fullmatch(length):
        numerator = float(match["numerator"])
        denominator = float(match["denominator"] or 1)
        if numerator and denominator:
            return numerator / denominator
    raise InputError("a length is a number of beats above zero, as in A4:1, A4:0.5 or A4:1/3")


def _spell(letter: str, alteration: int, octave: int) -> _SpelledPitch:
    """Compute the MIDI number and the staff position of a letter in an octave, raised by ``alteration`` semitones."""
    midi_number = 12 * (octave + 1) + SEMITONES[letter] + alteration
    staff_step = 7 * octave + _LETTERS.index(letter)
    return _SpelledPitch(midi_number, staff_step)


def _distance(one: _SpelledPitch, other: _SpelledPitch) -> tuple[int, int]:
    """Measure an interval in semitones and in steps of the staff, as a key by which to find the nearest octave.

    The steps break the tie for a tritone, which is six semitones either way: from C, F# lies above and Gb below.
    """
    return abs(one.midi_number - other.midi_number), abs(one.staff_step - other.staff_step)


def name_pitch(pitch: float) -> str:
    """Name a MIDI number, so that 64.0 gives ``E4`` and 63.5 gives ``E4-50c``."""
    nearest = int((pitch + 0.5) // 1)
    octave = nearest // 12 - 1
    name = f"{_PITCH_CLASS_NAMES[nearest % 12]}{octave}"
    cents = round(100 * (pitch - nearest))
    return f"{name}{cents:+}c" if cents else name


def note_names(melody: Melody) -> list[list[str]]:
    """Name the pitches of each note of a melody. A rest has none.

    Notes that were heard in a recording are named by the nearest semitones in the singer's own tuning.
    """
    tuning = _tuning_offset(melody.pitches) if melody.heard else None
    names = []
    for note in melody.notes:
        pitches = note.pitches if tuning is None else [round(pitch - tuning) for pitch in note.pitches]
        names.append([name_pitch(pitch) for pitch in pitches])
    return names


def _tuning_offset(pitches: list[float]) -> float:
    """Estimate how far pitches lie above equal temperament, between -0.5 and 0.5 semitones.

    This is a circular mean with a period of one semitone, so that 0.49 sharp and 0.49 flat count as nearly the same.
    """
    resultant = sum(cmath.exp(2j * cmath.pi * pitch) for pitch in pitches)
    return cmath.phase(resultant) / (2 * cmath.pi)


def format_notes(melody: Melody) -> str:
    """Write a melody as text that ``parse_notes`` reads back, with lengths to the nearest sixteenth of a beat."""
    group_firsts = {first for first, _ in melody.repeats}
    group_lasts = {last for _, last in melody.repeats}
    words = []
    if melody.has_tempo:
        words.append(f"bpm={60 / _DEFAULT_BEAT_SECONDS:g}")
    for index, (note, names) in enumerate(zip(melody.notes, note_names(melody), strict=True)):
        word = "|".join(names) or "r"
        if melody.has_rhythm:
            sixteenths = max(1, round(16 * note.seconds / _DEFAULT_BEAT_SECONDS))
            word += f":{sixteenths / 16:g}"
        if note.optional:
            word += "?"
        if index in group_firsts:
            word = "(" + word
        if index in group_lasts:
            word += ")+"
        words.append(word)
    return " ".join(words)
