"""One ABC tune's lines, as a score."""

import re

from melodyhmm.errors import InputError
from melodyhmm.io.notation.abc.book import FIELD, is_music, plain_text, symbols_in
from melodyhmm.io.notation.abc.fields import Settings, order_of, tempo_of
from melodyhmm.io.notation.abc.music import TOKEN, VoiceReader
from melodyhmm.io.notation.bars import Score, mark_in

_MOST_VOICES = 256
_LOOK_ALIKES = str.maketrans({"“": '"', "”": '"', "„": '"', "’": "'", "‘": "'", "–": "-", "\xa0": " "})


def title_of(lines: list[str]) -> str | None:
    return next((plain_text(line[2:].strip()) for line in lines if line.startswith("T:") and line[2:].strip()), None)


def read_abc(lines: list[str]) -> Score:
    reader = _TuneReader(symbols := symbols_in(lines))
    has_key = any((field := FIELD.match(line)) and "K" in (field[1], field[3]) for line in lines)
    for line in lines:
        if field := FIELD.match(line):
            reader.field(field[1] or field[3], (field[2] or field[4] or "")[:500])
        elif (reader.in_body or (not has_key and "|" in line)) and is_music(
            line := line.translate(_LOOK_ALIKES), symbols
        ):
            reader.music(line)
    reader.score.systems, reader.score.title = [voice.finish() for voice in reader.voices.values()], title_of(lines)
    return reader.score


class _TuneReader:
    def __init__(self, symbols: dict[str, str]) -> None:
        self.symbols = symbols
        self.score, self.settings, self.in_body = Score([]), Settings(), False
        self.declared: dict[str, list[tuple[str, str]]] = {}  # the header's fields for each voice
        self.voices: dict[str, VoiceReader] = {}
        self.current: str | None = None
        self.tempo: str | None = None
        self.sections: list[str] = []
        self.sections_seen: dict[str, int] = {}  # by voice

    def music(self, line: str) -> None:
        self._begin_body()
        for token in TOKEN.finditer(line):
            kind = token.lastgroup or ""
            if kind == "field":
                self.field(token[kind][0], token[kind][2:].strip())
            elif kind == "symbol":
                if sign := self.symbols.get(token[kind]):
                    self._voice(sounding=True).take("words", sign)
            else:
                self._voice(sounding=True).take(kind, token[kind])

    def field(self, name: str, value: str) -> None:
        if name == "V":
            self.current = next(iter(value.split()), "1")
            if len(self.declared) >= _MOST_VOICES and self.current not in self.declared:
                raise InputError(f"too many voices: the limit is {_MOST_VOICES}")
            self.declared.setdefault(self.current, [])
            label = re.search(r'\b(?:name|nm)\s*=\s*(?:"([^"]*)"|(\S+))', value)
            self.score.names.setdefault(
                self._part(self.current), plain_text(label[1] or label[2] or "") if label else self.current
            )
            value = value.removeprefix(self.current)
        if self.in_body:
            self._in_body(name, value)
        elif name in "VI" and self.current is not None:
            self.declared[self.current].append((name, value))
        elif name == "Q":
            self.tempo = value
        elif name == "P":
            self.score.order = order_of(value)
        else:
            self.settings.take(name, value)
            if name == "K":
                self._begin_body()

    def _begin_body(self) -> None:
        if not self.in_body:
            self.in_body, self.current = True, next(iter(self.declared), None)
            self.settings.unit = self.settings.unit or (0.25 if (self.settings.meter or 4) < 3 else 0.5)

    def _in_body(self, name: str, value: str) -> None:
        if name == "P" and mark_in(value) and self.voices:
            self._voice().take("words", f"!{value}!")
        elif name == "P":
            self.sections += [value[0]] if re.match(r"[A-Z](?![A-Za-z])", value) else []
        elif name == "w":
            self.score.sung.add(self._voice().part)
        elif name in "KMLI" and not self.voices and not self.declared:  # still the header, in all but name
            self.settings.take(name, value)
        elif name == "Q" and not self.voices:
            self.tempo = value
        elif name == "Q":
            self._set_tempo(self._voice(), value)
        elif name in "KMLIV":
            self._voice().settings.take(name, value)

    def _part(self, name: str) -> int:
        return list(self.declared).index(name) + 1

    def _voice(self, sounding: bool = False) -> VoiceReader:
        name = self.current = self.current or "1"
        if name not in self.voices:
            fields = self.declared.setdefault(name, [])
            self.voices[name] = VoiceReader(self._part(name), self.settings)
            for field in fields:
                self.voices[name].settings.take(*field)
            self._set_tempo(self.voices[name], self.tempo or "")
        if sounding and self.sections_seen.get(name, 0) < len(self.sections):
            self.sections_seen[name] = len(self.sections)
            self.voices[name].begin_section(self.sections[-1])
        return self.voices[name]

    @staticmethod
    def _set_tempo(voice: VoiceReader, value: str) -> None:
        if tempo := tempo_of(value, voice.settings.unit or 0.5):
            voice.bars[-1].tempos[voice.now] = tempo
