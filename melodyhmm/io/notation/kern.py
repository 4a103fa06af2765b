"""Humdrum kern. Its pitches are as they sound, with every accidental written."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import SEMITONES, Bar, Score, Written

_START = re.compile(r"^(?=\*\*\S)", re.MULTILINE)
_LENGTH = re.compile(r"([0-9]{1,6})(?:%([0-9]{1,6}))?")
_PITCH = re.compile(r"([a-gA-G])\1*")
_A_NOTE = re.compile(r"[0-9]\.*[a-gA-G]")
_TITLE = re.compile(r"^!!!+\s*OTL[^:\n]*:(.*)", re.MULTILINE)
_LYRICS = ("**text", "**silbe", "**sylb")
_MOST_SPINES = 512


def holds_kern(head: str) -> bool:
    return re.search(r"^(?:\*\*\S+[\t ]+){0,512}\*\*kern\b", head, re.MULTILINE) is not None


def split_works(text: str) -> Iterator[tuple[int, str]]:
    """The text of each work in a file, and the number of its first line."""
    lines, first, is_over = text.split("\n"), 0, False
    last_start = max((at for at, line in enumerate(lines) if _START.match(line)), default=0)
    for at, line in enumerate(lines[: last_start + 1]):
        if is_over and (_START.match(line) or line.startswith(("!!!!SEGMENT", "!!!COM", "!!!OTL"))):
            yield first + 1, "\n".join(lines[first:at])
            first, is_over = at, False
        is_over |= set(line.split()) == {"*-"}
    yield first + 1, "\n".join(lines[first:])


def count_kern(text: str) -> int:
    """About how many notes it has, far more quickly than reading it."""
    return len(_A_NOTE.findall(text))


def read_kern(text: str, first_line: int = 1) -> Score:
    reader = _Reader()
    for number, line in enumerate(text.split("\n"), first_line):
        if line.strip() and not line.startswith("!") and (reader.spines or _START.match(line)):
            try:
                reader.take(line.strip())
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
    return reader.finish(title[1] if (title := _TITLE.search(text)) else None)


@dataclass
class _Spine:
    part: int  # 0 where it has no pitches
    due: float = 0.0  # when its latest note ends, in the bar
    is_drum: bool = False
    is_cue: bool = False


class _Reader:
    def __init__(self) -> None:
        self.spines: list[_Spine] = []
        self.bars = [Bar(-1)]
        self.score = Score([self.bars])

    def take(self, line: str) -> None:
        tokens = [token.strip() for token in re.split("\t+", line)]
        if not self.spines:
            self._begin(line.split())
            return
        if len(tokens) != len(self.spines) and len(tokens := line.split()) != len(self.spines):
            raise InputError(f"{len(tokens)} fields for {len(self.spines)} spines; put one tab between fields")
        if line.startswith("*"):
            self._interpret(tokens)
        elif line.startswith("="):
            self._bar_line(tokens[0])
        else:
            self._notes(tokens)

    def finish(self, title: str | None) -> Score:
        if self.bars[0].number < 0:  # what comes before the first number belongs to the bar before it
            first = next((bar.number for bar in self.bars if bar.number >= 0), 2)
            for bar in self.bars:
                bar.number = bar.number if bar.number >= 0 else max(0, first - 1)
        for bar in self.bars if self.score.order else ():  # the list of sections has the repeats in it
            bar.closes, bar.endings = 0, frozenset()
        return replace(self.score, title=title)

    def _begin(self, kinds: list[str]) -> None:
        """The top part is on the right."""
        part = kinds.count("**kern") + 1
        for kind in kinds[: _MOST_SPINES + 1]:
            part -= kind == "**kern"
            self.spines.append(_Spine(part * (kind == "**kern")))
            self.score.sung |= {part} if kind in _LYRICS else set()

    def _interpret(self, tokens: list[str]) -> None:
        spines, exchanged = list[_Spine](), list[int]()
        for at, (token, spine) in enumerate(zip(tokens, self.spines, strict=True)):
            if token == "*v" and at and tokens[at - 1] == "*v":
                spines[-1].due = max(spines[-1].due, spine.due)
            elif token != "*-":
                exchanged += [len(spines)] * (token == "*x")
                spines += [spine, *[replace(spine)] * (token == "*^"), *[_Spine(0)] * (token == "*+")]
                self._tandem(token, spine)
        for a, b in zip(exchanged[::2], exchanged[1::2], strict=False):
            spines[a], spines[b] = spines[b], spines[a]
        if len(spines) > _MOST_SPINES:
            raise InputError(f"too many spines: the limit is {_MOST_SPINES}")
        self.spines = spines
        if label := re.fullmatch(r"\*>([^\[\]]+)", tokens[0]):
            self._section(label[1])

    def _tandem(self, token: str, spine: _Spine) -> None:
        if token == "**kern":
            spine.part = max(spine.part for spine in self.spines) + 1
        elif token.startswith("*clef"):
            spine.is_drum = token.startswith("*clefX")
        elif token in ("*cue", "*Xcue"):
            spine.is_cue = token == "*cue"
        elif token.startswith('*I"'):
            self.score.names[spine.part] = token[3:]
        elif tempo := re.match(r"\*MM([0-9]{1,4}(?:\.[0-9]+)?)", token):
            self.bars[-1].tempos[self.bars[-1].length] = float(tempo[1])
        elif token.startswith("*>["):
            self.score.order = [name.strip() for name in token[3:].rstrip("]").split(",")]

    def _section(self, name: str) -> None:
        bar = self._next_bar()
        is_ending = name[-1] in "123456789" and any(bar.section == name[:-1] for bar in self.bars[-1000:])
        bar.section, bar.endings = name, frozenset([int(name[-1])] if is_ending else [])

    def _next_bar(self) -> Bar:
        if (last := self.bars[-1]).length:
            self.bars.append(Bar(last.number, endings=last.endings))
            for spine in self.spines:
                spine.due = max(0.0, spine.due - last.length)
        return self.bars[-1]

    def _bar_line(self, token: str) -> None:
        bar = self._next_bar()
        if len(self.bars) > 1 and re.search(r":[|!]", token):
            self.bars[-2].closes = 2
        bar.opens |= re.search(r"[|!]:", token) is not None
        bar.follows_double_bar |= token.startswith("==")
        if number := re.match(r"=+([0-9]{1,6})", token):
            bar.number = int(number[1])

    def _notes(self, tokens: list[str]) -> None:
        bar, lines, moves = self.bars[-1], dict[int, int](), False
        for token, spine in zip(tokens, self.spines, strict=True):
            lines[spine.part] = line = lines.get(spine.part, -1) + 1
            if not spine.part or token == "." or "q" in token.lower():  # grace notes take no time
                continue
            lengths = [_length(word) for word in token.split()]
            if not (first := next(filter(None, lengths), 0.0)):
                continue
            spine.due, moves = bar.length + first, True
            for word, length in zip(token.split(), lengths, strict=True):
                if not ("r" in word or spine.is_drum or spine.is_cue) and (pitch := _pitch(word)) is not None:
                    tied = "[" in word or "_" in word
                    bar.notes.append(Written(spine.part, line, bar.length, length or first, pitch, tied))
        if moves:
            bar.length = min((spine.due for spine in self.spines if spine.due > bar.length + 1e-6), default=bar.length)


def _length(word: str) -> float:
    if not (found := _LENGTH.search(word)):
        return 0.0
    wholes = int(found[2] or 1) / int(found[1]) if int(found[1]) else 2 ** len(found[1])
    return 4 * wholes * (2 - 0.5 ** word.count("."))


def _pitch(word: str) -> float | None:
    if not (found := _PITCH.search(word)):
        return None
    octave = 4 + len(found[0]) if found[1].islower() else 5 - len(found[0])
    return 12 * octave + SEMITONES[found[1].lower()] + word.count("#") - word.count("-")
