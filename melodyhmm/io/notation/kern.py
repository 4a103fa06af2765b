"""The reader of Humdrum kern.

A kern file is a table. Each column, or *spine*, is a voice or its lyrics, and each row is one moment. Its pitches are
as they sound, with every accidental written.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import ROUNDING_QUARTERS, SEMITONES, Bar, Score, WrittenNote, dotted

_MOST_SPINES = 512
_NO_PART = 0  # the part number of a spine that has no pitches
_UNNUMBERED = -1  # the number of a bar, until the first number in the file is known
_ENDING_REACH = 1000  # the most bars from the start of a section to one of its endings
_LYRIC_SPINES = ("**text", "**silbe", "**sylb")
_WORK_HEADINGS = ("!!!!SEGMENT", "!!!COM", "!!!OTL")  # a file's name, a composer and a title

# Whole rows.
_FIRST_ROW = re.compile(r"\*\*\S")  # It says what each spine holds.
_FIRST_ROW_WITH_KERN = re.compile(rf"^(?:\*\*\S+[\t ]+){{0,{_MOST_SPINES}}}\*\*kern\b", re.MULTILINE)
_TITLE = re.compile(r"^!!!+\s*OTL[^:\n]*:(.*)", re.MULTILINE)
_TABS = re.compile("\t+")
# Fields that begin with a star.
_SECTION_LABEL = re.compile(r"\*>([^\[\]]+)")
_TEMPO = re.compile(r"\*MM([0-9]{1,4}(?:\.[0-9]+)?)")
# Bar lines.
_BAR_NUMBER = re.compile(r"=+([0-9]{1,6})")
_REPEAT_END = re.compile(r":[|!]")
_REPEAT_START = re.compile(r"[|!]:")
# Notes.
_LENGTH = re.compile(r"(?P<divisor>[0-9]{1,6})(?:%(?P<multiple>[0-9]{1,6}))?")  # a fraction of a whole note
_PITCH = re.compile(r"([a-gA-G])\1*")
_LENGTH_AND_PITCH = re.compile(r"[0-9]\.*[a-gA-G]")


def holds_kern(head: str) -> bool:
    """Check whether the start of a text declares a ``**kern`` spine."""
    return _FIRST_ROW_WITH_KERN.search(head) is not None


def split_works(text: str) -> Iterator[tuple[int, str]]:
    """Split a file into its works, and yield for each the number of its first line, from 1, and its text.

    Once all the spines of a work have ended, the next begins at its heading or else at its first row.
    """
    lines = text.split("\n")
    first_rows = [index for index, line in enumerate(lines) if _FIRST_ROW.match(line)]
    last_first_row = max(first_rows, default=0)
    start = 0
    has_ended = False
    for index, line in enumerate(lines[: last_first_row + 1]):
        if has_ended and (_FIRST_ROW.match(line) or line.startswith(_WORK_HEADINGS)):
            yield start + 1, "\n".join(lines[start:index])
            start = index
            has_ended = False
        if set(line.split()) == {"*-"}:
            has_ended = True
    yield start + 1, "\n".join(lines[start:])


def count_kern(text: str) -> int:
    """Count a text's notes roughly, and far more quickly than by reading them."""
    return len(_LENGTH_AND_PITCH.findall(text))


def read_kern(text: str, first_line: int = 1) -> Score:
    """Read one work. ``first_line`` is the number in its file of the text's first line, for messages."""
    reader = _KernReader()
    for number, line in enumerate(text.split("\n"), first_line):
        row = line.strip()
        if not row or line.startswith("!"):  # a comment
            continue
        if reader.spines:
            try:
                reader.read_row(row)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
        elif _FIRST_ROW.match(line):
            reader.begin_spines(row.split())
    title = _TITLE.search(text)
    return reader.finish(title[1] if title else None)


@dataclass
class _Spine:
    """The state of one column."""

    part: int
    busy_until: float = 0.0  # when its latest note ends, in quarter notes from the start of the bar
    is_drum: bool = False
    is_cue: bool = False


class _KernReader:
    """A reader that is given the rows of one work in order.

    The length of the last bar is also the time that has been reached in it.
    """

    def __init__(self) -> None:
        self.spines: list[_Spine] = []
        self.bars = [Bar(_UNNUMBERED)]
        self.score = Score([self.bars])

    def begin_spines(self, kinds: list[str]) -> None:
        """Make a spine for each field of the first row, such as ``**kern`` or ``**text``.

        Parts are numbered from the right, where kern has the top one. A spine of lyrics marks the part on its left as
        sung.
        """
        part = kinds.count("**kern") + 1
        for kind in kinds[: _MOST_SPINES + 1]:
            if kind == "**kern":
                part -= 1
                self.spines.append(_Spine(part))
            else:
                self.spines.append(_Spine(_NO_PART))
            if kind in _LYRIC_SPINES:
                self.score.sung_parts.add(part)

    def read_row(self, row: str) -> None:
        """Read one row: of interpretations, which are settings that begin with a star, of bar lines, or of notes."""
        fields = [field.strip() for field in _TABS.split(row)]
        if len(fields) != len(self.spines):
            fields = row.split()  # The tabs may have become spaces.
        if len(fields) != len(self.spines):
            raise InputError(f"{len(fields)} fields for {len(self.spines)} spines; put one tab between fields")
        if row.startswith("*"):
            self._read_interpretations(fields)
        elif row.startswith("="):
            self._read_bar_line(fields[0])
        else:
            self._read_notes(fields)

    def finish(self, title: str | None) -> Score:
        """Return the score of all that has been read."""
        # What comes before the first bar number belongs to the bar before that one, or to bar 1 if none has a number.
        first_number = next((bar.number for bar in self.bars if bar.number != _UNNUMBERED), 2)
        for bar in self.bars:
            if bar.number == _UNNUMBERED:
                bar.number = max(0, first_number - 1)
        # A list of sections already has the repeats in it.
        if self.score.section_order:
            for bar in self.bars:
                bar.repeat_passes = 0
                bar.endings = frozenset()
        return replace(self.score, title=title)

    def _read_interpretations(self, fields: list[str]) -> None:
        """Read a row whose fields begin with a star. They set something, or rearrange the spines."""
        for field, spine in zip(fields, self.spines, strict=True):
            self._apply_setting(field, spine)
        self.spines = _rearranged(self.spines, fields)
        if label := _SECTION_LABEL.fullmatch(fields[0]):
            self._begin_section(label[1])

    def _apply_setting(self, field: str, spine: _Spine) -> None:
        """Apply one interpretation to its spine or to the score. Unknown ones are ignored.

        It may make an added spine a new part, or set a percussion clef, cue notes, the part's name, the tempo, or the
        order in which the sections are played.
        """
        if field == "**kern":
            spine.part = max(other.part for other in self.spines) + 1
        elif field.startswith("*clef"):
            spine.is_drum = field.startswith("*clefX")
        elif field in ("*cue", "*Xcue"):
            spine.is_cue = field == "*cue"
        elif field.startswith('*I"'):
            self.score.part_names[spine.part] = field.removeprefix('*I"')
        elif tempo := _TEMPO.match(field):
            bar = self.bars[-1]
            bar.tempos[bar.length] = float(tempo[1])
        elif field.startswith("*>["):
            names = field.removeprefix("*>[").rstrip("]").split(",")
            self.score.section_order = [name.strip() for name in names]

    def _begin_section(self, name: str) -> None:
        """Begin a section with a new bar. One that is called A2, after one called A, is a second ending."""
        bar = self._begin_bar()
        stem = name[:-1]
        digit = name[-1]
        is_ending = digit in "123456789" and any(earlier.section == stem for earlier in self.bars[-_ENDING_REACH:])
        bar.section = name
        bar.endings = frozenset([int(digit)]) if is_ending else frozenset()

    def _begin_bar(self) -> Bar:
        """Return an empty bar: the last one if nothing is in it yet, or else a new one."""
        last = self.bars[-1]
        if last.length:
            self.bars.append(Bar(last.number, endings=last.endings))
            for spine in self.spines:
                spine.busy_until = max(0.0, spine.busy_until - last.length)
        return self.bars[-1]

    def _read_bar_line(self, field: str) -> None:
        """Begin a bar, and read its number, its repeat signs and any final bar line from a field such as ``=12:|!``."""
        bar = self._begin_bar()
        if len(self.bars) > 1 and _REPEAT_END.search(field):
            self.bars[-2].repeat_passes = 2
        if _REPEAT_START.search(field):
            bar.opens_repeat = True
        if field.startswith("=="):
            bar.follows_double_bar = True
        if number := _BAR_NUMBER.match(field):
            bar.number = int(number[1])

    def _read_notes(self, fields: list[str]) -> None:
        """Read a row of notes and rests, and go on in time to when the first of the sounding notes ends."""
        bar = self.bars[-1]
        spines_by_part: Counter[int] = Counter()
        takes_time = False
        for field, spine in zip(fields, self.spines, strict=True):
            line = spines_by_part[spine.part]
            spines_by_part[spine.part] = line + 1
            # A dot means that the note before goes on, and a q marks a grace note, which takes no time.
            if spine.part == _NO_PART or field == "." or "q" in field.lower():
                continue
            if length := self._read_chord(field, spine, line):
                spine.busy_until = bar.length + length
                takes_time = True
        if takes_time:
            ends = [spine.busy_until for spine in self.spines if spine.busy_until > bar.length + ROUNDING_QUARTERS]
            bar.length = min(ends, default=bar.length)

    def _read_chord(self, field: str, spine: _Spine, line: int) -> float:
        """Add the notes of one field to the current bar, unless they are drums or cue notes.

        Args:
            field: A note, a rest, or a chord whose notes have spaces between them.
            spine: The column that the field is in.
            line: The voice of that column within its part, from 0.

        Returns:
            The first length in the field, in quarter notes, or 0 if there is none. A note without a length has
            it too.
        """
        words = field.split()
        lengths = [_read_length(word) for word in words]
        chord_length = next(filter(None, lengths), 0.0)
        if not chord_length or spine.is_drum or spine.is_cue:
            return chord_length
        bar = self.bars[-1]
        for word, length in zip(words, lengths, strict=True):
            pitch = _read_pitch(word)
            if pitch is not None:
                is_tied = "[" in word or "_" in word  # the start or the middle of a tie
                bar.notes.append(WrittenNote(spine.part, line, bar.length, length or chord_length, pitch, is_tied))
        return chord_length


def _rearranged(spines: list[_Spine], fields: list[str]) -> list[_Spine]:
    """Return the spines as they are after a row of interpretations, which may end, join, split, add or swap them.

    ``fields`` has that row's field for each of the ``spines``.
    """
    rearranged: list[_Spine] = []
    exchanged = []
    previous_field = ""
    for field, spine in zip(fields, spines, strict=True):
        if field == "*v" and previous_field == "*v":  # It joins the spine on its left.
            rearranged[-1].busy_until = max(rearranged[-1].busy_until, spine.busy_until)
        elif field == "*^":  # It splits in two.
            rearranged += [spine, replace(spine)]
        elif field == "*+":  # A new spine is added on its right.
            rearranged += [spine, _Spine(_NO_PART)]
        elif field == "*x":  # It changes places with the next that is marked so.
            exchanged.append(len(rearranged))
            rearranged.append(spine)
        elif field != "*-":  # A spine that is marked *- ends here.
            rearranged.append(spine)
        previous_field = field
    for left, right in zip(exchanged[::2], exchanged[1::2], strict=False):
        rearranged[left], rearranged[right] = rearranged[right], rearranged[left]
    if len(rearranged) > _MOST_SPINES:
        raise InputError(f"too many spines: the limit is {_MOST_SPINES}")
    return rearranged


def _read_length(word: str) -> float:
    """Read a note's length in quarter notes, or return 0 if it has none.

    ``8`` is an eighth of a whole note, and ``3%2`` is two thirds. ``0`` is two whole notes, and ``00`` is four.
    """
    length = _LENGTH.search(word)
    if not length:
        return 0.0
    divisor = int(length["divisor"])
    whole_notes = int(length["multiple"] or 1) / divisor if divisor else 2 ** len(length["divisor"])
    return dotted(4 * whole_notes, word.count("."))


def _read_pitch(word: str) -> float | None:
    """Return a note's MIDI number, or ``None`` for a rest. Middle C is ``c``, with ``cc`` above and ``C`` below."""
    letters = _PITCH.search(word)
    if not letters or "r" in word:  # A rest may have a pitch, to say where it is printed.
        return None
    letter = letters[1]
    count = len(letters[0])
    octave = 3 + count if letter.islower() else 4 - count
    alteration = word.count("#") - word.count("-")
    return 12 * (octave + 1) + SEMITONES[letter.lower()] + alteration
