"""Reading the lines of one ABC tune as a score.

A *field* is a setting such as ``K:G``. A tune's *header* is its fields up to the first key, and its *body* is the music
and the fields after that. Each voice becomes a part with its own *system*, or row of bars.
"""

import re

from melodyhmm.errors import InputError
from melodyhmm.io.notation.abc.book import FIELD, is_music, plain_text, symbols_in
from melodyhmm.io.notation.abc.fields import VoiceSettings, order_of, tempo_of
from melodyhmm.io.notation.abc.music import TOKEN, USUAL_BAR_LENGTH, USUAL_UNIT, VoiceReader
from melodyhmm.io.notation.bars import Score, signpost_in

_MOST_VOICES = 256
_LONGEST_FIELD = 500  # characters
_DEFAULT_VOICE = "1"
_SETTING_FIELDS = ("K", "M", "L", "I")
# With no L: field, the unit length is a sixteenth note in a metre shorter than 3/4. Both are in quarter notes.
_SHORT_BAR_LENGTH = 3
_SHORT_BAR_UNIT = 0.25

# What word processors put in the place of the plain signs.
_LOOK_ALIKES = str.maketrans({"“": '"', "”": '"', "„": '"', "’": "'", "‘": "'", "–": "-", "\xa0": " "})
_VOICE_NAME = re.compile(r'\b(?:name|nm)\s*=\s*(?:"(?P<quoted>[^"]*)"|(?P<bare>\S+))')
_SECTION_NAME = re.compile(r"[A-Z](?![A-Za-z])")


def title_of(lines: list[str]) -> str | None:
    """Return the first title in a tune's lines that is not empty."""
    for line in lines:
        if line.startswith("T:"):
            title = line.removeprefix("T:").strip()
            if title:
                return plain_text(title)
    return None


def read_abc(lines: list[str]) -> Score:
    """Read one tune, from its lines without comments, as a score with a system for each voice.

    The music begins after the key field or, if the tune has none, at the first line that has a bar line.
    """
    symbols = symbols_in(lines)
    reader = _TuneReader(symbols)
    fields = [FIELD.match(line) for line in lines]
    has_key = any(field and field["name"] == "K" for field in fields)
    for line, field in zip(lines, fields, strict=True):
        if field:
            reader.read_field(field["name"], field["value"][:_LONGEST_FIELD])
        elif reader.is_in_body or (not has_key and "|" in line):
            plain_line = line.translate(_LOOK_ALIKES)
            if is_music(plain_line, symbols):
                reader.read_music(plain_line)
    return reader.finish(title_of(lines))


class _TuneReader:
    """A reader that is given a tune's fields and lines of music in order, and hands each to the voice that it is for.

    Voices are known by the id in their V: field.

    Args:
        symbols: The signs that single letters stand for in this tune, such as ``"!segno!"`` for ``"S"``.
    """

    def __init__(self, symbols: dict[str, str]) -> None:
        self.is_in_body = False
        self._symbols = symbols
        self._score = Score([])
        # Each voice starts from what the header has set for all, and then for that voice.
        self._settings = VoiceSettings()
        self._tempo_field = ""
        # The name and value of each voice's own header fields. Every known voice has an entry, in order of part.
        self._header_fields: dict[str, list[tuple[str, str]]] = {}

        self._readers: dict[str, VoiceReader] = {}  # a reader for each voice that has begun
        self._current_voice: str | None = None
        self._sections: list[str] = []  # the names of the sections that have begun
        self._sections_reached: dict[str, int] = {}  # how many of those sections each voice has come to

    def read_music(self, line: str) -> None:
        """Read a line of music, with any fields inside it."""
        self._begin_body()
        for token in TOKEN.finditer(line):
            kind = token.lastgroup or ""
            text = token[kind]
            if kind == "field":
                name, _, value = text.partition(":")
                self.read_field(name, value.strip())
            elif kind != "symbol":
                self._playing_voice().read_token(kind, text)
            elif sign := self._symbols.get(text):
                self._playing_voice().read_token("words", sign)

    def read_field(self, name: str, value: str) -> None:
        """Read a field, whether it has a line to itself or stands in a line of music."""
        if name == "V":
            voice = self._turn_to_voice(value)
            value = value.removeprefix(voice)
        if self.is_in_body:
            self._read_body_field(name, value)
        else:
            self._read_header_field(name, value)

    def finish(self, title: str | None) -> Score:
        """Return the score of all that has been read."""
        self._score.systems = [reader.finish() for reader in self._readers.values()]
        self._score.title = title
        return self._score

    def _turn_to_voice(self, value: str) -> str:
        """Switch to the voice that a ``V:`` field names, and return its id. A new voice gets a part and a name."""
        words = value.split()
        voice = words[0] if words else _DEFAULT_VOICE
        if voice not in self._header_fields:
            if len(self._header_fields) >= _MOST_VOICES:
                raise InputError(f"too many voices: the limit is {_MOST_VOICES}")
            self._header_fields[voice] = []
        name = voice
        if label := _VOICE_NAME.search(value):
            name = plain_text(label["quoted"] or label["bare"] or "")
        self._score.part_names.setdefault(self._part_of(voice), name)
        self._current_voice = voice
        return voice

    def _read_header_field(self, name: str, value: str) -> None:
        """Store or apply a field of the header. A key ends the header.

        ``V:`` and ``I:`` fields of a named voice, and the tempo, are kept until the voice's reader is made.
        """
        if name in ("V", "I") and self._current_voice is not None:
            self._header_fields[self._current_voice].append((name, value))
        elif name == "Q":
            self._tempo_field = value
        elif name == "P":
            self._score.section_order = order_of(value)
        else:
            self._settings.read_field(name, value)
            if name == "K":
                self._begin_body()

    def _begin_body(self) -> None:
        """End the header, if it has not ended. Music goes to the first voice until a V: field says otherwise."""
        if self.is_in_body:
            return
        self.is_in_body = True
        self._current_voice = next(iter(self._header_fields), None)
        if not self._settings.unit:
            bar_length = self._settings.bar_length or USUAL_BAR_LENGTH
            self._settings.unit = _SHORT_BAR_UNIT if bar_length < _SHORT_BAR_LENGTH else USUAL_UNIT

    def _read_body_field(self, name: str, value: str) -> None:
        """Read a field that follows the header: a section's name, lyrics, a tempo, or a setting of the current voice.

        Until a voice has begun, a tempo holds for all voices, as it would in the header. So does a setting, until a
        voice has been named or has begun.
        """
        has_begun = bool(self._readers)
        if name == "P":
            if has_begun and signpost_in(value):  # Some books write "P:D.C." or "P:Fine".
                self._voice().read_token("words", f"!{value}!")
            elif _SECTION_NAME.match(value):
                self._sections.append(value[0])
        elif name == "w":
            self._score.sung_parts.add(self._voice().part)
        elif name == "Q":
            if has_begun:
                _set_tempo(self._voice(), value)
            else:
                self._tempo_field = value
        elif name in _SETTING_FIELDS and not self._header_fields:
            self._settings.read_field(name, value)
        elif name in _SETTING_FIELDS or name == "V":
            self._voice().settings.read_field(name, value)

    def _part_of(self, voice: str) -> int:
        """Return a voice's part number, from 1, in the order in which the voices were first named."""
        return list(self._header_fields).index(voice) + 1

    def _voice(self) -> VoiceReader:
        """Return the reader of the current voice. On first use it is made, with the header's settings and tempo."""
        voice = self._current_voice or _DEFAULT_VOICE
        if voice not in self._readers:
            own_fields = self._header_fields.setdefault(voice, [])
            reader = VoiceReader(self._part_of(voice), self._settings)
            for name, value in own_fields:
                reader.settings.read_field(name, value)
            _set_tempo(reader, self._tempo_field)
            self._readers[voice] = reader
        return self._readers[voice]

    def _playing_voice(self) -> VoiceReader:
        """Return the reader of the current voice, after beginning in it any section that is pending.

        A ``P:`` field is written once for all voices, so each voice begins the section at its first music after the
        field.
        """
        reader = self._voice()
        if self._sections:
            voice = self._current_voice or _DEFAULT_VOICE
            if self._sections_reached.get(voice, 0) < len(self._sections):
                self._sections_reached[voice] = len(self._sections)
                reader.begin_section(self._sections[-1])
        return reader


def _set_tempo(reader: VoiceReader, value: str) -> None:
    """Set a voice's tempo from the value of a Q: field, if that gives one."""
    if tempo := tempo_of(value, reader.settings.unit or USUAL_UNIT):
        reader.set_tempo(tempo)
