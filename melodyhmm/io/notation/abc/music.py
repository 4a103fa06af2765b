"""Reading the music of one voice of an ABC tune into bars. Times and lengths are in quarter notes.

In ABC, a written length is a multiple of the *unit length*, which the ``L:`` field sets. A *broken rhythm*, ``A>B``,
lengthens one note and shortens its neighbour. An *overlay*, after ``&``, is another line of notes in the same bar. An
*ending* is bars that are played only on certain *passes* through a repeat. A note's *natural* is its MIDI number
without any accidental, key signature or transposition.
"""

import re

from melodyhmm.io.notation.abc.fields import ACCIDENTAL, VoiceSettings, alteration, natural_pitch
from melodyhmm.io.notation.bars import (
    MOST_VOICES,
    ROUNDING_QUARTERS,
    Bar,
    WrittenNote,
    pass_numbers,
    place_signpost,
    signpost_in,
)

_LENGTH = r"[0-9]{0,4}/{0,6}[0-9]{0,4}"  # a multiple of the unit length
_PASSES = r"[0-9]{1,2}(?:[,-][0-9]{1,2}){0,20}"  # the label of an ending

# Each kind of token has one group, so a match's ``lastgroup`` is its kind. Spaces, slurs and the like match nothing.
TOKEN = re.compile(
    rf"""
      (?P<note> {ACCIDENTAL}? [A-Ga-g] [,']* {_LENGTH} -? )
    | \[ (?P<field> [A-Za-z] : [^\]]{{0,500}} ) \]
    | (?P<words>
          " [^"]* "                                 # a chord symbol or an annotation
        | ! [^!\s|\[:]{{1,40}} !                    # a decoration, where a lone ! would be a line break
        | ! D\.[CS]\. [^!|]{{0,20}} !               # a jump, which may have spaces
        | \+ (?: f+ | [^+\s|]{{0,20}} [h-z.(] [^+\s|]{{0,20}} ) \+      # an older decoration, which is no chord
      )
    | (?P<grace> \{{ [^{{}}|]* \}} )
    | (?P<bar>
        (?: :{{0,9}} \[? \| [|\]]* (?: :+ (?![|:]) )?     # strokes, with any repeat dots on either side
          | ::+                                         # a repeat that closes and one that opens
          | :\] (?![|:])
        )
        (?: {_PASSES} )?                                # the ending that begins here
      )
    | \[ (?P<ending> {_PASSES} )
    | (?P<chord>
          \[ [^\[\]|]{{1,200}} \] {_LENGTH}
        | \+ [A-Ga-g^_=,'0-9/]{{2,60}} \+           # as older books write it
      )
    | [zx] (?P<rest> {_LENGTH} )
    | (?P<bars_rest> [ZX] [0-9]{{0,4}} )
    | \( (?P<tuplet> [2-9] [0-9]? (?: : [0-9]{{0,2}} ){{0,2}} )
    | (?P<broken_rhythm> >{{1,3}} | <{{1,3}} )
    | (?P<tie> - )
    | (?P<overlay> & )
    | (?P<symbol> [H-Wh-w~] )                       # a letter that may stand for a sign
    """,
    re.VERBOSE,
)
# The groups are the accidental, the letter, the octave marks, the length and the tie.
_NOTE = re.compile(rf"({ACCIDENTAL}?)([A-Ga-g])([,']*)({_LENGTH})(-?)")
_WORDS_IN_A_CHORD = re.compile(r'![^!]*!|"[^"]*"')

USUAL_UNIT = 0.5  # an eighth note
USUAL_BAR_LENGTH = 4  # the quarter notes in a bar where the metre is free
# The default time of a tuplet, in notes, by its count: 3 notes take the time of 2. Other counts depend on the metre.
_TUPLET_TIMES = {2: 3, 3: 2, 4: 3, 6: 2, 8: 3}
_MOST_OUTER_TUPLETS = 2  # how many open tuplets a new one may lie inside


class VoiceReader:
    """A reader that is given the tokens of one voice in order, and makes its bars."""

    def __init__(self, part: int, settings: VoiceSettings) -> None:
        """Begin a voice with no bars.

        Args:
            part: The voice's place in the tune, from 1.
            settings: What the tune's header has set. The reader keeps a copy, for the voice's own fields to change.
        """
        self.part = part
        self.settings = settings.copy()
        self._bars = [Bar()]  # The last is the one that is being filled.
        self._now = 0.0  # the time that has been reached in that bar
        self._line = 0  # Each overlay in a bar goes on to the next line.

        # Alterations in semitones. The bar's are by letter, or by natural pitch if they hold only in their octave.
        self._bar_alterations: dict[str | int, float] = {}
        self._tied_alterations: dict[int, float] = {}  # by natural pitch. A tie carries them over a bar line.

        # A tie or a broken rhythm can still change the latest note, chord or rest.
        self._latest_naturals: list[int] = []
        self._latest_length = 0.0
        self._next_factor = 1.0  # what a broken rhythm does to the length of the note after it
        self._tuplets: list[tuple[float, int]] = []  # the factor of each that is open, and how many notes it has left

        self._bars_in_previous_ending = 0
        self._bars_in_this_ending = 0

    def read_token(self, kind: str, text: str) -> None:
        """Read the text of one of ``TOKEN``'s groups, other than a field or a symbol. ``kind`` is the group's name."""
        match kind:
            case "note":
                self._add_notes(_NOTE.findall(text), chord_multiple=1.0)
            case "bar":
                self._read_bar_line(text)
            case "words":
                self._read_words(text)
            case "chord":
                self._read_chord(text)
            case "grace":
                self._read_grace_notes(text)
            case "rest":
                self._add_rest(_read_multiple(text) * self._take_unit())
            case "bars_rest":
                bar_count = int(text[1:] or 1)
                self._add_rest(bar_count * (self.settings.bar_length or USUAL_BAR_LENGTH))
            case "tuplet":
                self._begin_tuplet(text)
            case "broken_rhythm":
                self._break_rhythm(text)
            case "tie":
                self._tie_latest()
            case "overlay":
                self._begin_overlay()
            case "ending":
                self._begin_ending(text)

    def set_tempo(self, tempo: float) -> None:
        """Set the quarter notes a minute from here on."""
        self._bars[-1].tempos[self._now] = tempo

    def begin_section(self, name: str) -> None:
        """Begin a named section here, with a new bar."""
        self._close_bar()
        bar = self._bars[-1]
        bar.section = name
        bar.endings = frozenset()

    def finish(self) -> list[Bar]:
        """Return the bars of all that has been read."""
        self._close_bar()
        return self._bars[:-1]

    def _read_chord(self, text: str) -> None:
        """Read a chord such as ``[CEG]2``, or ``+CEG+`` in older books."""
        inside, _, length = text[1:].partition("]")
        notes = _NOTE.findall(_WORDS_IN_A_CHORD.sub("", inside))
        if notes:
            self._add_notes(notes, _read_multiple(length))

    def _read_grace_notes(self, text: str) -> None:
        """Record the accidentals of grace notes, which last through the bar. The notes themselves are dropped."""
        for sign, letter, octave_marks, _, _ in _NOTE.findall(text):
            self._alter(sign, letter, natural_pitch(letter, octave_marks))

    def _add_rest(self, length: float) -> None:
        self._latest_naturals = []
        self._tied_alterations = {}
        self._advance(length)

    def _add_notes(self, notes: list[tuple[str, ...]], chord_multiple: float) -> None:
        """Add a note or a chord to the bar, and go on in time by the length of its first note.

        Args:
            notes: For each note, the text of its accidental, letter, octave marks, length and tie, as ``_NOTE`` finds
                them.
            chord_multiple: The length that is written after a chord, which multiplies those of its notes.
        """
        unit = chord_multiple * self._take_unit()
        shift = sum(self.settings.shifts.values())
        tied_from_before = self._tied_alterations
        self._tied_alterations = {}
        self._latest_naturals = []
        lengths = []
        for sign, letter, octave_marks, multiple, tie in notes:
            natural = natural_pitch(letter, octave_marks)
            if not sign and natural in tied_from_before:
                semitones = tied_from_before[natural]
            else:
                semitones = self._alter(sign, letter, natural)
            if tie:
                self._tied_alterations[natural] = semitones
            length = unit * _read_multiple(multiple)
            lengths.append(length)
            if not self.settings.is_unpitched:
                pitch = natural + semitones + shift
                self._bars[-1].notes.append(WrittenNote(self.part, self._line, self._now, length, pitch, bool(tie)))
                self._latest_naturals.append(natural)
        self._advance(lengths[0])

    def _alter(self, sign: str, letter: str, natural: int) -> float:
        """Return the semitones by which a note is raised, and remember its accidental for the rest of the bar.

        A note without an accidental follows an earlier one in the bar, or else the key signature. The voice's
        ``accidentals_hold`` says which later notes an accidental reaches, if any.

        Args:
            sign: The note's accidental, such as ``^`` or ``_``, or an empty string.
            letter: Its letter.
            natural: Its MIDI number without the accidental.
        """
        letter = letter.lower()
        reach = self.settings.accidentals_hold
        affected = natural if reach == "octave" else letter
        if not sign:
            in_key = self.settings.signature.get(letter, 0)
            return self._bar_alterations.get(affected, in_key)
        semitones = alteration(sign)
        if reach != "not":
            self._bar_alterations[affected] = semitones
        return semitones

    def _take_unit(self) -> float:
        """Return the unit length for the next note, as scaled by any broken rhythm and open tuplets.

        Call it once for each note, chord or rest, because it uses up the broken rhythm and one note of each tuplet.
        """
        unit = (self.settings.unit or USUAL_UNIT) * self._next_factor
        self._next_factor = 1.0
        if self._tuplets:
            for factor, _ in self._tuplets:
                unit *= factor
            self._tuplets = [(factor, notes_left - 1) for factor, notes_left in self._tuplets if notes_left > 1]
        return unit

    def _advance(self, length: float) -> None:
        self._now += length
        self._latest_length = length

    def _begin_tuplet(self, text: str) -> None:
        """Read ``p:q:r``, which puts p notes in the time of q, for the next r notes. Only p has to be written."""
        written_count, _, after_count = text.partition(":")
        written_time, _, written_reach = after_count.partition(":")
        count = int(written_count)
        time_by_meter = 3 if self.settings.is_compound else 2
        time = int(written_time or 0) or _TUPLET_TIMES.get(count, time_by_meter)
        reach = int(written_reach or 0) or count
        self._tuplets = [*self._tuplets[-_MOST_OUTER_TUPLETS:], (time / count, reach)]

    def _break_rhythm(self, signs: str) -> None:
        """Dot the latest note and shorten the next for ``>``, or the other way for ``<``. Each sign is one dot."""
        if not self._latest_length:
            return
        short = 0.5 ** len(signs)
        long = 2 - short
        if signs.startswith(">"):
            factor = long
            self._next_factor = short
        else:
            factor = short
            self._next_factor = long
        notes = self._bars[-1].notes
        for index in range(-len(self._latest_naturals), 0):
            notes[index] = notes[index]._replace(length=notes[index].length * factor)
        self._now += self._latest_length * (factor - 1)
        self._latest_length = 0.0

    def _tie_latest(self) -> None:
        """Read a tie that stands apart from its note: after a chord, the end of a slur, or even a bar line."""
        is_after_bar_line = not self._now and len(self._bars) > 1
        bar = self._bars[-2] if is_after_bar_line else self._bars[-1]
        naturals = self._latest_naturals[: len(bar.notes)]
        shift = sum(self.settings.shifts.values())
        for index, natural in enumerate(naturals, len(bar.notes) - len(naturals)):
            note = bar.notes[index]
            bar.notes[index] = note._replace(tied=True)
            self._tied_alterations[natural] = note.pitch - natural - shift

    def _begin_overlay(self) -> None:
        """Go back to the start of the bar, for another line that sounds with what it already has."""
        self._rewind()
        self._line = min(self._line + 1, MOST_VOICES - 1)
        self._latest_naturals = []

    def _rewind(self) -> None:
        """Extend the bar to the time that has been reached, and set the time back to the start of the bar."""
        bar = self._bars[-1]
        bar.length = max(bar.length, self._now)
        self._now = 0.0
        self._latest_length = 0.0

    def _read_words(self, text: str) -> None:
        """Record the segno, coda, Fine or jump that a decoration or a quoted text names. Any other text is ignored."""
        signpost = signpost_in(text)
        if signpost is None:
            return
        # "DC" could be two chords, which "D.C." could not.
        could_be_chords = text.startswith('"') and "." not in text and len(text.strip('"^_<> ')) <= 2
        if not could_be_chords:
            place_signpost(signpost, self._bars, len(self._bars) - 1, is_at_start=not self._now)

    def _begin_ending(self, label: str) -> None:
        """Begin an ending with a new bar. ``label`` lists its passes, as in ``1`` or ``1,3``.

        The length of the ending before is kept, by which ``_close_bar`` ends one that has no closing sign.
        """
        self._close_bar()
        passes = pass_numbers(label)
        self._bars[-1].endings = passes
        if 1 in passes:
            self._bars_in_previous_ending = 0
        elif self._bars_in_this_ending:
            self._bars_in_previous_ending = self._bars_in_this_ending
        self._bars_in_this_ending = 0

    def _read_bar_line(self, text: str) -> None:
        """Close the bar, and read the line's repeat signs and the label of any ending that follows it."""
        self._close_bar()
        self._bar_alterations = {}
        self._tuplets = []

        sign = text.rstrip("0123456789,-")
        closing_colons = len(sign) - len(sign.lstrip(":"))
        opens_repeat = sign.endswith(":")
        is_double = len(sign.strip(":")) > 1 and sign != "[|]"  # That one is an invisible single line.
        if closing_colons and len(self._bars) > 1:
            # Before a stroke each colon is one more pass, but :: alone closes one plain repeat and opens another.
            self._bars[-2].repeat_passes = closing_colons + 1 if "|" in sign else 2
        bar = self._bars[-1]
        if opens_repeat:
            bar.opens_repeat = True
        if is_double:
            bar.follows_double_bar = True
        if closing_colons or opens_repeat or is_double:
            bar.endings = frozenset()

        ending_label = text.removeprefix(sign)
        if ending_label:
            self._begin_ending(ending_label)

    def _close_bar(self) -> None:
        """Number the bar and begin the next, unless nothing is in it yet."""
        self._rewind()
        self._line = 0
        bar = self._bars[-1]
        if not bar.length:
            return
        previous = self._bars[-2] if len(self._bars) > 1 else None
        bar.number = _bar_number(bar, previous, self.settings.bar_length or bar.length)

        if bar.endings:
            self._bars_in_this_ending += 1
        # A last ending often has no closing sign. It is then as long as the one before.
        is_ending_over = 0 < self._bars_in_previous_ending <= self._bars_in_this_ending
        self._bars.append(Bar(endings=frozenset() if is_ending_over else bar.endings))


def _bar_number(bar: Bar, previous: Bar | None, full_length: float) -> int:
    """Compute the number by which a player would know a bar.

    An upbeat, which is a short bar just after a repeat sign or a double bar line or at the start of a section, shares
    the number of the bar before. At the start of the tune it is bar 0. A rest of several bars counts for as many.

    Args:
        bar: The bar to number.
        previous: The bar before it, which has its number already, or ``None`` for the first.
        full_length: The quarter notes in a full bar.
    """
    is_short = not bar.endings and bar.length < full_length - ROUNDING_QUARTERS
    if previous is None:
        return 0 if is_short else 1
    number = previous.number
    starts_strain = previous.repeat_passes or bar.opens_repeat or bar.follows_double_bar or bar.section
    if not (is_short and starts_strain):
        number += 1
    if not previous.notes:
        rested_bars = round(previous.length / full_length)
        number += max(0, rested_bars - 1)
    return number


def _read_multiple(text: str) -> float:
    """Read a written length, such as ``3``, ``3/2``, ``/`` or ``//``, as a multiple of the unit length."""
    if not text:
        return 1.0
    numerator, _, after_stroke = text.partition("/")
    denominator = after_stroke.lstrip("/")
    # Each stroke halves the length, except one that has a denominator of its own.
    halvings = text.count("/")
    if denominator:
        halvings -= 1
    divisor = int(denominator or 0) or 1
    return int(numerator or 1) / divisor / 2**halvings
