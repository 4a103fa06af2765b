"""One voice's lines of ABC music, as bars."""

import re
from dataclasses import replace

from melodyhmm.io.notation.abc.fields import ACCIDENTAL, Settings, alteration, natural_pitch
from melodyhmm.io.notation.bars import MOST_VOICES, Bar, Written, mark_in, pass_numbers, place_mark

_LENGTH = r"[0-9]{0,4}/{0,6}[0-9]{0,4}"
_NOTE = re.compile(rf"({ACCIDENTAL}?)([A-Ga-g])([,']*)({_LENGTH})(-?)")
_PASSES = r"[0-9]{1,2}(?:[,-][0-9]{1,2}){0,20}"
TOKEN = re.compile(
    "|".join(
        (
            rf"(?P<note>{ACCIDENTAL}?[A-Ga-g][,']*{_LENGTH}-?)",
            r"\[(?P<field>[A-Za-z]:[^\]]{0,500})\]",
            r'(?P<words>"[^"]*"|![^!\s|\[:]{1,40}!|!D\.[CS]\.[^!|]{0,20}!|\+(?:f+|[^+\s|]{0,20}[h-z.(][^+\s|]{0,20})\+)',
            r"(?P<grace>\{[^{}|]*\})",
            rf"(?P<bar>(?::{{0,9}}\[?\|[|\]]*(?::+(?![|:]))?|::+|:\](?![|:]))(?:{_PASSES})?)",
            rf"\[(?P<ending>{_PASSES})",
            rf"(?P<chord>\[[^\[\]|]{{1,200}}\]{_LENGTH}|\+[A-Ga-g^_=,'0-9/]{{2,60}}\+)",
            rf"[zx](?P<rest>{_LENGTH})",
            r"(?P<bars_rest>[ZX][0-9]{0,4})",
            r"\((?P<tuplet>[2-9][0-9]?(?::[0-9]{0,2}){0,2})",
            r"(?P<broken>>{1,3}|<{1,3})",
            r"(?P<tie>-)",
            r"(?P<overlay>&)",
            r"(?P<symbol>[H-Wh-w~])",
        )
    )
)


def _multiple(text: str) -> float:
    """``3/2``, ``/`` or ``//`` as a number."""
    above, _, below = text.partition("/")
    halvings = text.count("/") - bool(below := below.lstrip("/"))
    return int(above or 1) / (int(below or 1) or 1) / 2**halvings


class VoiceReader:
    def __init__(self, part: int, settings: Settings) -> None:
        self.part, self.settings, self.bars = part, replace(settings), [Bar()]
        self.now, self.line = 0.0, 0
        self.accidentals: dict[str | int, float] = {}
        self.tied: dict[int, float] = {}  # alterations that a tie carries over a bar line, by natural pitch
        self.latest: list[int] = []  # the natural pitches of the last note or chord
        self.latest_length, self.next_factor = 0.0, 1.0
        self.tuplets: list[tuple[float, int]] = []  # factors, and how many notes each has left
        self.ending_bars = (0, 0)  # how many the ending before has, and this one so far

    def take(self, kind: str, text: str) -> None:
        getattr(self, f"_{kind}")(text)

    def finish(self) -> list[Bar]:
        self._close()
        return self.bars[:-1]

    def _note(self, text: str) -> None:
        self._sound(_NOTE.findall(text), 1.0)

    def _chord(self, text: str) -> None:
        inside, _, length = text[1:].partition("]")
        if notes := _NOTE.findall(re.sub(r'![^!]*!|"[^"]*"', "", inside)):
            self._sound(notes, _multiple(length))

    def _grace(self, text: str) -> None:
        """They are not melody, but their accidentals last."""
        for sign, letter, octaves, *_ in _NOTE.findall(text):
            self._alteration(sign, letter, natural_pitch(letter, octaves))

    def _rest(self, text: str) -> None:
        self.latest, self.tied = [], {}
        self._advance(_multiple(text) * self._scale())

    def _bars_rest(self, text: str) -> None:
        self.latest, self.tied = [], {}
        self._advance(int(text[1:] or 1) * (self.settings.meter or 4))

    def _sound(self, notes: list[tuple[str, ...]], multiple: float) -> None:
        scale, settings, tied = multiple * self._scale(), self.settings, dict[int, float]()
        self.latest, shift = [], sum(settings.shifts.values())
        for sign, letter, octaves, length, tie in notes:
            natural = natural_pitch(letter, octaves)
            altered = (
                self.tied[natural] if natural in self.tied and not sign else self._alteration(sign, letter, natural)
            )
            tied |= {natural: altered} if tie else {}
            if not settings.unpitched:
                note = Written(
                    self.part, self.line, self.now, scale * _multiple(length), natural + altered + shift, bool(tie)
                )
                self.bars[-1].notes.append(note)
                self.latest.append(natural)
        self.tied = tied
        self._advance(scale * _multiple(notes[0][3]))

    def _alteration(self, sign: str, letter: str, natural: int) -> float:
        hold = self.settings.accidentals_hold
        key = natural if hold == "octave" else letter.lower()
        if sign and hold != "not":
            self.accidentals[key] = alteration(sign)
        return alteration(sign) if sign else self.accidentals.get(key, self.settings.signature.get(letter.lower(), 0))

    def _scale(self) -> float:
        scale, self.next_factor = (self.settings.unit or 0.5) * self.next_factor, 1.0
        for factor, _ in self.tuplets:
            scale *= factor
        self.tuplets = [(factor, left - 1) for factor, left in self.tuplets if left > 1]
        return scale

    def _advance(self, length: float) -> None:
        self.now, self.latest_length = self.now + length, length

    def _tuplet(self, text: str) -> None:
        count, time, notes = (int(number or 0) for number in [*text.split(":"), "", ""][:3])
        usual = {2: 3, 3: 2, 4: 3, 6: 2, 8: 3}.get(count, 3 if self.settings.compound else 2)
        self.tuplets = [*self.tuplets[-2:], ((time or usual) / count, notes or count)]

    def _broken(self, text: str) -> None:
        if not self.latest_length:
            return
        short = 0.5 ** len(text)
        factor, self.next_factor = (2 - short, short) if text[0] == ">" else (short, 2 - short)
        notes = self.bars[-1].notes
        for at in range(-len(self.latest), 0):
            notes[at] = notes[at]._replace(length=notes[at].length * factor)
        self.now, self.latest_length = self.now + self.latest_length * (factor - 1), 0.0

    def _tie(self, _: str) -> None:
        """One that stands apart from its note: after a chord, a slur's end or even a bar line."""
        notes = self.bars[-1 if self.now or len(self.bars) == 1 else -2].notes
        for at, natural in enumerate(self.latest[: len(notes)], -min(len(notes), len(self.latest))):
            notes[at] = notes[at]._replace(tied=True)
            self.tied[natural] = notes[at].pitch - natural - sum(self.settings.shifts.values())

    def _overlay(self, _: str) -> None:
        self.bars[-1].length = max(self.bars[-1].length, self.now)
        self.now, self.line, self.latest, self.latest_length = 0.0, min(self.line + 1, MOST_VOICES - 1), [], 0.0

    def _words(self, text: str) -> None:
        mark = mark_in(text)
        if mark and (text[0] != '"' or "." in text or len(text.strip('"^_<> ')) > 2):  # "DC" could be two chords
            place_mark(mark, self.bars, len(self.bars) - 1, not self.now)

    def _ending(self, text: str) -> None:
        self._close()
        passes = pass_numbers(text)
        before = 0 if 1 in passes else self.ending_bars[1] or self.ending_bars[0]
        self.bars[-1].endings, self.ending_bars = passes, (before, 0)

    def _bar(self, text: str) -> None:
        sign = text.rstrip("0123456789,-")
        self._close()
        self.accidentals, self.tuplets = {}, []
        bar, closes, opens = self.bars[-1], len(sign) - len(sign.lstrip(":")), sign.endswith(":")
        if closes and len(self.bars) > 1:
            self.bars[-2].closes = closes + 1 if "|" in sign else 2
        is_double = len(sign.strip(":")) > 1 and sign != "[|]"
        bar.opens, bar.follows_double_bar = bar.opens or opens, bar.follows_double_bar or is_double
        if closes or opens or is_double:
            bar.endings = frozenset()
        if text != sign:
            self._ending(text[len(sign) :])

    def begin_section(self, name: str) -> None:
        self._close()
        self.bars[-1].section, self.bars[-1].endings = name, frozenset()

    def _close(self) -> None:
        """End the bar, if anything is in it, and number it. An upbeat has the number of the bar before."""
        bar = self.bars[-1]
        bar.length, self.now, self.line, self.latest_length = max(bar.length, self.now), 0.0, 0, 0.0
        if not bar.length:
            return
        meter, before = self.settings.meter or bar.length, self.bars[-2] if len(self.bars) > 1 else None
        starts_strain = before is None or before.closes or bar.opens or bar.follows_double_bar or bar.section
        is_upbeat = starts_strain and not bar.endings and bar.length < meter - 1e-6
        rested = round(before.length / meter) - 1 if before and not before.notes else 0
        bar.number = (before.number if before else 0) + (not is_upbeat) + max(0, rested)
        self.ending_bars = (self.ending_bars[0], self.ending_bars[1] + bool(bar.endings))
        # A last ending often has no closing sign. It is then as long as the one before.
        goes_on = not 0 < self.ending_bars[0] <= self.ending_bars[1]
        self.bars.append(Bar(endings=bar.endings if goes_on else frozenset()))
