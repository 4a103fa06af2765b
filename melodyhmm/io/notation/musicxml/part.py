"""Reading the measures of one part of a MusicXML score into bars.

A *measure* is the file's element, and a *bar* is the ``Bar`` that all parts add their notes to. A *voice* is the label
that the file gives a note, and a *line* is the number that it gets here, from its staff and its place on that staff.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from melodyhmm.errors import InputError, printable
from melodyhmm.io.notation.bars import MOST_VOICES, SEMITONES, Bar, WrittenNote, bar_length, count_beats, pass_numbers
from melodyhmm.io.notation.musicxml.directions import read_directions
from melodyhmm.io.notation.musicxml.numbers import child_number, read_number
from melodyhmm.io.notation.musicxml.techniques import harmonic_role, microtone_of, sounding_pitches

_LINES_A_STAFF = 100  # A note's line is this many times its staff's number, plus its voice's place on that staff.
_MOST_IN_A_CHORD = 16  # A larger chord is not searched for harmonics, which takes time by the square of its size.
_SMALLEST_DIVISIONS = 1e-6
_STAFF_NUMBER = re.compile("[0-9]{1,3}")
_ANY_DIGIT = re.compile("[0-9]")


def staff_of(note: WrittenNote) -> tuple[int, int]:
    """Return the numbers of the part and the staff that a note's voice belongs to."""
    return note.part, note.line // _LINES_A_STAFF


class _VoicedNote(NamedTuple):
    """A note whose line is not known yet, because that depends on the other voices of its measure."""

    voice: str
    offset: float
    length: float
    pitch: float
    tied: bool
    harmonic_role: str | None


@dataclass
class _MeasureState:
    """What has been read so far of one part's measure. Times are in quarter notes from its start.

    Attributes:
        now: Where the next note would start. It goes back when the file turns to another voice.
        end: The furthest that ``now`` has been.
        chord_onset: The start of the latest chord, which more notes may join.
        chord_voice: The voice of that chord.
        notes: The pitched notes.
        staff_by_voice: The staff that each voice belongs to.
        drawn_alterations: The semitones of the latest accidental, by its staff and its note's natural pitch.
    """

    now: float = 0.0
    end: float = 0.0
    chord_onset: float = 0.0
    chord_voice: str | None = None
    notes: list[_VoicedNote] = field(default_factory=list)
    staff_by_voice: dict[str, str] = field(default_factory=dict)
    drawn_alterations: dict[tuple[str, float], float] = field(default_factory=dict)


class PartReader:
    """A reader that is given one part's measures in order, and adds them to the bars that all parts share.

    Args:
        number: The part's place in the score, from 1.
        measures: All its measures, from which the staff of each voice is learned beforehand.

    Attributes:
        has_lyrics: Whether any pitched note so far has had a lyric.
    """

    def __init__(self, number: int, measures: Iterable[Element]) -> None:
        self.has_lyrics = False
        self._number = number
        self._home_staves = _home_staves(measures)
        self._divisions = 1.0  # the units of <duration> in a quarter note
        self._bar_length = 4.0  # in quarter notes, by the time signature
        self._endings: frozenset[int] = frozenset()  # the passes of the ending that is open
        self._part_transposition = 0.0  # the semitones from written to sounding pitch
        self._staff_transpositions: dict[str, float] = {}  # for the staves that have their own
        self._percussion_staves: set[str] = set()
        self._tablature_staves: set[str] = set()

    def tablature_staves(self) -> set[tuple[int, int]]:
        """Return the part's number and the staff's number of each staff that has had a clef for tablature."""
        return {(self._number, _staff_number(staff)) for staff in self._tablature_staves}

    def read_measure(self, measure: Element, bars: list[Bar], index: int) -> None:
        """Add a measure's notes, tempos and signs to ``bars[index]``. Some signs go to the bars beside it."""
        bar = bars[index]
        bar.endings |= self._endings
        state = _MeasureState()
        for element in measure:
            if element.tag == "note":
                self._read_note(element, state)
            elif element.tag == "forward":
                state.now = max(0.0, state.now + self._duration(element))
            elif element.tag == "backup":
                state.now = max(0.0, state.now - self._duration(element))
            elif element.tag == "attributes":
                self._read_attributes(element)
            elif element.tag in ("direction", "sound"):
                read_directions(element, bars, index, state.now)
            elif element.tag == "barline":
                read_directions(element, bars, index, state.now)
                next_bar = bars[index + 1] if index + 1 < len(bars) else Bar()
                self._read_bar_line(element, bar, next_bar)
            state.end = max(state.end, state.now)
        self._fit_length(bar, state)
        self._add_notes(bar, state)

    def _duration(self, element: Element) -> float:
        """Read an element's ``<duration>`` in quarter notes."""
        return child_number(element, "duration") / self._divisions

    def _read_note(self, note: Element, state: _MeasureState) -> None:
        """Read a ``<note>`` into the measure's ``state``: keep it if it has a pitch, and move the time past it.

        A note that joins a chord does not move the time. A grace note is ignored.
        """
        if note.find("grace") is not None:
            return
        length = self._duration(note)
        voice = _voice_of(note)
        if note.find("chord") is None:
            state.chord_onset = state.now
            state.chord_voice = voice
            state.now += length
        elif note.find("voice") is None and state.chord_voice is not None:
            voice = state.chord_voice
        staff = _staff_label(note)
        if staff in self._tablature_staves:
            voice += " in tablature"  # Some programs give it the same number as the voice that it copies.
        state.staff_by_voice.setdefault(voice, self._home_staves.get(voice, staff))

        pitch = self._sounding_pitch(note, staff, state)
        if pitch is None:
            return
        state.notes.append(_VoicedNote(voice, state.chord_onset, length, pitch, _is_tied(note), harmonic_role(note)))
        if note.find("lyric") is not None:
            self.has_lyrics = True

    def _sounding_pitch(self, note: Element, staff: str, state: _MeasureState) -> float | None:
        """Compute the MIDI number at which a note sounds, with its accidental and its instrument's transposition.

        Args:
            note: The ``<note>``.
            staff: The label of its staff.
            state: The measure so far, in which any accidental that is drawn on the note is recorded.

        Returns:
            The pitch, or ``None`` for a rest, a drum, a cue note or a rhythm slash.
        """
        pitch = note.find("pitch")
        if pitch is None or staff in self._percussion_staves:
            return None
        if note.find("cue") is not None or note.findtext("notehead") == "slash":
            return None
        step = pitch.findtext("step", "").strip().lower()
        if step not in SEMITONES:
            raise InputError(f"<step> is '{printable(step[:20])}', not a letter from A to G")
        natural = 12 * (child_number(pitch, "octave", 4) + 1) + SEMITONES[step]
        alteration = child_number(pitch, "alter")

        # Some exporters draw a microtonal sign but leave <alter> whole. The sign then lasts through the bar.
        accidental = note.find("accidental")
        if accidental is not None:
            microtone = microtone_of(accidental) if alteration.is_integer() else None
            state.drawn_alterations[staff, natural] = microtone or alteration
        drawn = state.drawn_alterations.get((staff, natural), 0.0)
        # The microtone holds for a note with no <alter>, or with one that is less than a semitone from it.
        if alteration.is_integer() and not drawn.is_integer() and (alteration == 0 or abs(drawn - alteration) < 1):
            alteration = drawn
        return natural + alteration + self._staff_transpositions.get(staff, self._part_transposition)

    def _read_attributes(self, attributes: Element) -> None:
        """Read a change of the unit of time, the time signature, the transposition or a clef."""
        self._divisions = child_number(attributes, "divisions", self._divisions)
        if self._divisions < _SMALLEST_DIVISIONS:
            raise InputError("<divisions> must be above zero")

        beats = attributes.findtext("time/beats", "")
        length = bar_length(count_beats(beats), attributes.findtext("time/beat-type", ""))
        if length is not None and _ANY_DIGIT.search(beats):
            self._bar_length = length

        for transpose in attributes.iterfind("transpose"):
            semitones = child_number(transpose, "chromatic") + 12 * child_number(transpose, "octave-change")
            staff = transpose.get("number")
            if staff is None:
                self._part_transposition = semitones
                self._staff_transpositions.clear()
            else:
                self._staff_transpositions[staff] = semitones

        for clef in attributes.iterfind("clef"):
            staff = clef.get("number", "1")
            sign = clef.findtext("sign", "").strip()
            if sign == "percussion":
                self._percussion_staves.add(staff)
            else:
                self._percussion_staves.discard(staff)
            if sign == "TAB":
                self._tablature_staves.add(staff)

    def _read_bar_line(self, bar_line: Element, bar: Bar, next_bar: Bar) -> None:
        """Record a ``<barline>``'s repeat signs, endings and final bar line on its ``bar``, or on the ``next_bar``.

        An ending is a first-time bar or the like. One that starts here stays open for later measures, until it is
        stopped.
        """
        location = bar_line.get("location")
        for repeat in bar_line.iterfind("repeat"):
            if repeat.get("direction") == "forward":
                first_repeated = next_bar if location == "right" else bar
                first_repeated.opens_repeat = True
            else:
                passes = read_number(repeat.get("times"), "repeat times", default=2)
                bar.repeat_passes = max(1, round(passes))
                self._endings = frozenset()
        for ending in bar_line.iterfind("ending"):
            is_start = ending.get("type") == "start"
            self._endings = pass_numbers(ending.get("number", "")) if is_start else frozenset()
            bar.endings |= self._endings
        if location != "left" and bar_line.findtext("bar-style") == "light-heavy":
            next_bar.follows_double_bar = True

    def _fit_length(self, bar: Bar, state: _MeasureState) -> None:
        """Make a bar as long as its longest part, before this part's notes are added to it.

        A whole bar's rest is often given the wrong length, so it counts only while no part has notes there.
        """
        if state.notes and bar.notes:
            bar.length = max(bar.length, state.end)
        elif state.notes:
            bar.length = state.end
        elif not bar.notes:
            bar.length = max(bar.length, state.end or self._bar_length)

    def _add_notes(self, bar: Bar, state: _MeasureState) -> None:
        """Add the measure's notes to the bar, each with its line, and with harmonics at the pitch that sounds."""
        notes = state.notes
        if any(note.harmonic_role for note in notes):
            notes = _with_harmonics_sounded(notes)
        line_by_voice = _number_lines(state.staff_by_voice)
        for note in notes:
            line = line_by_voice[note.voice]
            bar.notes.append(WrittenNote(self._number, line, note.offset, note.length, note.pitch, note.tied))


def _voice_of(note: Element) -> str:
    return note.findtext("voice", "1").strip()


def _staff_label(note: Element) -> str:
    return note.findtext("staff", "1").strip()


def _staff_number(label: str) -> int:
    """Convert a staff's label to a number, which is 0 if the label is not one."""
    return int(label) if _STAFF_NUMBER.fullmatch(label) else 0


def _is_tied(note: Element) -> bool:
    """Check whether a tie leads on from a note, whether it is written as played or only as printed."""
    ties = note.findall("tie")
    for notations in note.findall("notations"):
        ties += notations.findall("tied")
    return any(tie.get("type") in ("start", "continue") for tie in ties)


def _home_staves(measures: Iterable[Element]) -> dict[str, str]:
    """Find the staff on which each voice has most of its notes. A voice may cross to another staff for a while."""
    counts: Counter[tuple[str, str]] = Counter()
    for measure in measures:
        counts.update((_voice_of(note), _staff_label(note)) for note in measure.findall("note"))
    homes: dict[str, str] = {}
    for (voice, staff), _ in counts.most_common():
        homes.setdefault(voice, staff)
    return homes


def _number_lines(staff_by_voice: dict[str, str]) -> dict[str, int]:
    """Map each voice of a measure to its line, which is ``_LINES_A_STAFF`` times its staff's number plus its place.

    Whichever voice is first on a staff in this measure goes on that staff's first line, so that a tune stays in one
    line where the file numbers its voices anew. Voices beyond a staff's ``MOST_VOICES`` share its last line.
    """
    line_by_voice = {}
    voice_counts: defaultdict[str, int] = defaultdict(int)
    # Voices are numerals, and sorting by length first puts 10 after 9.
    for voice in sorted(staff_by_voice, key=lambda numeral: (len(numeral), numeral)):
        staff = staff_by_voice[voice]
        place = min(voice_counts[staff], MOST_VOICES - 1)
        line_by_voice[voice] = _staff_number(staff) * _LINES_A_STAFF + place
        voice_counts[staff] += 1
    return line_by_voice


def _with_harmonics_sounded(notes: list[_VoicedNote]) -> list[_VoicedNote]:
    """Replace the notes that say how to play a harmonic by the note that sounds, chord by chord."""
    chords = defaultdict(list)
    for note in notes:
        chords[note.voice, note.offset].append(note)
    sounded = []
    for chord in chords.values():
        if len(chord) > _MOST_IN_A_CHORD:
            sounded += chord
            continue
        written = [note.pitch for note in chord]
        roles = [note.harmonic_role for note in chord]
        for note, pitch in zip(chord, sounding_pitches(written, roles), strict=True):
            if pitch is not None:
                sounded.append(note._replace(pitch=pitch))
    return sounded
