"""MusicXML, by part or by measure."""

import math
import re
from collections import Counter, defaultdict
from xml.etree.ElementTree import Element

from melodyhmm.errors import InputError, printable
from melodyhmm.io.notation.bars import (
    MOST_VOICES,
    SEMITONES,
    Bar,
    Mark,
    Score,
    Written,
    mark_in,
    pass_numbers,
    place_mark,
)
from melodyhmm.io.notation.techniques import harmonic_role, microtone_of, sounding_in

_BEATS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25, "32nd": 0.125}
_SOUND_MARKS = {
    "segno": Mark.SEGNO,
    "coda": Mark.CODA,
    "dacapo": Mark.DA_CAPO,
    "dalsegno": Mark.DAL_SEGNO,
    "tocoda": Mark.TO_CODA,
    "fine": Mark.FINE,
}
_LINES_A_STAFF, _MOST_IN_A_CHORD = 100, 16


def holds_musicxml(head: str) -> bool:
    return head.lstrip().startswith("<") and re.search(r"[<:\s]score-(partwise|timewise)\b", head) is not None


def read_musicxml(root: Element) -> Score:
    measures = defaultdict[str | None, list[tuple[str, Element]]](list)  # by part: each one's number and content
    if root.tag == "score-partwise":
        for at, part in enumerate(root.iterfind("part")):
            key = part.get("id") if part.get("id") not in measures else f"{at} again"
            measures[key] = [(measure.get("number", ""), measure) for measure in part.iterfind("measure")]
    elif root.tag == "score-timewise":
        for measure in root.iterfind("measure"):
            for part in measure.iterfind("part"):
                measures[part.get("id")].append((measure.get("number", ""), part))
    else:
        raise InputError(f"not MusicXML: its root is <{printable(root.tag[:40])}>")
    names = {part.get("id"): part.findtext("part-name", "") for part in root.iterfind("part-list/score-part")}
    bars = [Bar() for _ in range(max(map(len, measures.values()), default=0))]
    score = Score([bars], _title(root))
    tablature = set[tuple[int, int]]()  # parts and staves
    for number, (key, written) in enumerate(measures.items(), 1):
        reader, score.names[number] = _PartReader(number, _homes(written)), " ".join(names.get(key, "").split())
        for at, (label, measure) in enumerate(written):
            if number == 1:
                digits = re.match(r"\s*([0-9]{1,6})", label)
                bars[at].number = int(digits[1]) if digits else bars[at - 1].number + (not label)
            try:
                reader.read(measure, bars, at)
            except InputError as error:
                raise InputError(f"part {number}, measure {bars[at].number}: {error}") from None
        score.sung |= {number} if reader.has_lyrics else set()
        tablature |= {(number, _staff_number(staff)) for staff in reader.tablature}
    if tablature:
        _drop_copies(bars, tablature)
    return score


def _homes(measures: list[tuple[str, Element]]) -> dict[str, str]:
    """The staff on which each voice has most of its notes. It may cross to another."""
    notes = (note for _, measure in measures for note in measure.iterfind("note"))
    counts = Counter((note.findtext("voice", "1").strip(), note.findtext("staff", "1").strip()) for note in notes)
    return dict(pair for pair, _ in reversed(counts.most_common()))


def _drop_copies(bars: list[Bar], tablature: set[tuple[int, int]]) -> None:
    """Tablature mostly says again what a staff has said, though perhaps in another octave."""

    def staff_of(note: Written) -> tuple[int, int]:
        return note.part, note.line // _LINES_A_STAFF

    copies, totals = [list[bool]() for _ in bars], Counter[tuple[tuple[int, int], bool]]()
    for bar, marks in zip(bars, copies, strict=True):
        written = {(round(n.offset, 3), n.pitch % 12) for n in bar.notes if staff_of(n) not in tablature}
        marks += [staff_of(n) in tablature and (round(n.offset, 3), n.pitch % 12) in written for n in bar.notes]
        totals.update(zip(map(staff_of, bar.notes), marks, strict=True))
    doubled = {staff for staff in tablature if totals[staff, True] > 4 * totals[staff, False]}
    for bar, marks in zip(bars, copies, strict=True):
        bar.notes = [n for n, is_copy in zip(bar.notes, marks, strict=True) if not (is_copy and staff_of(n) in doubled)]


def _title(root: Element) -> str | None:
    titles = [root.findtext("work/work-title", "").strip(), root.findtext("movement-title", "").strip()]
    credits = (
        credit.findtext("credit-words")
        for credit in root.iterfind("credit")
        if credit.findtext("credit-type") == "title"
    )
    return ": ".join(dict.fromkeys(filter(None, titles))) or next(credits, None)


def _number(text: str | None, what: str, default: float = 0.0) -> float:
    if text is None or not text.strip():
        return default
    try:
        value = float(text.replace(",", "."))  # some exporters follow the locale
    except ValueError:
        value = math.nan
    if not abs(value) < 1e12:
        raise InputError(f"<{what}> is '{printable(text.strip()[:20])}', not a number")
    return value


def _child(element: Element, tag: str, default: float = 0.0) -> float:
    return _number(element.findtext(tag), tag, default)


class _PartReader:
    def __init__(self, number: int, homes: dict[str, str]) -> None:
        self.homes, self.tablature = homes, set[str]()  # its staves
        self.number, self.divisions, self.meter, self.has_lyrics = number, 1.0, 4.0, False
        self.shifts: dict[str | None, float] = {None: 0.0}  # from written to sounding pitch, by staff
        self.unpitched: dict[str, bool] = {}  # by staff
        self.endings: frozenset[int] = frozenset()

    def read(self, measure: Element, bars: list[Bar], at: int) -> None:
        bar, following, roles = bars[at], bars[at + 1] if at + 1 < len(bars) else Bar(), dict[int, str]()
        now = onset = end = 0.0
        staves, notes, microtones = dict[str, str](), list[tuple[str, Written]](), dict[tuple, float]()
        bar.endings |= self.endings
        for element in measure:
            if element.tag == "note" and element.find("grace") is None:
                length, voice = _child(element, "duration") / self.divisions, element.findtext("voice", "1").strip()
                if element.find("chord") is None:
                    onset, now, last_voice = now, now + length, voice
                elif element.find("voice") is None and staves:
                    voice = last_voice
                staff = element.findtext("staff", "1").strip()
                if staff in self.tablature:
                    voice += " in tablature"
                staves.setdefault(voice, self.homes.get(voice, staff))
                if (pitch := self._pitch(element, staff, microtones)) is not None:
                    ties = (*element.iterfind("tie"), *element.iterfind("notations/tied"))
                    tied = any(tie.get("type") in ("start", "continue") for tie in ties)
                    roles |= {len(notes): role} if (role := harmonic_role(element)) else {}
                    notes.append((voice, Written(self.number, 0, onset, length, pitch, tied)))
                    self.has_lyrics |= element.find("lyric") is not None
            elif element.tag in ("backup", "forward"):
                now = max(0.0, now + _child(element, "duration") / self.divisions * (-1) ** (element.tag == "backup"))
            elif element.tag == "attributes":
                self._attributes(element)
            elif element.tag in ("direction", "sound", "barline"):
                _directions(element, bar, now)
                for mark in _printed_marks(element):
                    # Words that end a bar are often anchored at its start, but a coda's sign stands where it acts.
                    is_at_start = element.get("location") == "left" or (mark == Mark.CODA and not now)
                    place_mark(mark, bars, at, is_at_start)
                if element.tag == "barline":
                    self._bar_line(element, bar, following)
            end = max(end, now)
        # A bar's rest is often given the wrong length, so it counts only until some part has notes there.
        if notes:
            bar.length = max(bar.length, end) if bar.notes else end
        elif not bar.notes:
            bar.length = max(bar.length, end or self.meter)
        lines = _lines(staves)
        bar.notes += [
            note._replace(line=lines[voice]) for voice, note in (_with_harmonics(notes, roles) if roles else notes)
        ]

    def _pitch(self, note: Element, staff: str, microtones: dict[tuple, float]) -> float | None:
        pitch = note.find("pitch")
        if (
            pitch is None
            or self.unpitched.get(staff)
            or note.find("cue") is not None
            or note.findtext("notehead") == "slash"
        ):
            return None
        if (step := pitch.findtext("step", "").strip().lower()) not in SEMITONES:
            raise InputError(f"<step> is '{printable(step[:20])}', not a letter from A to G")
        natural, alter = 12 * (_child(pitch, "octave", 4) + 1) + SEMITONES[step], _child(pitch, "alter")
        # Some exporters draw a microtonal sign and leave <alter> whole. It then lasts through the bar.
        if (sign := note.find("accidental")) is not None:
            microtones[staff, natural] = (microtone_of(sign) or alter) if alter.is_integer() else alter
        if alter.is_integer() and not (drawn := microtones.get((staff, natural), 0.0)).is_integer():
            alter = drawn if abs(drawn - alter) < 1 or not alter else alter
        return natural + alter + self.shifts.get(staff, self.shifts[None])

    def _attributes(self, attributes: Element) -> None:
        self.divisions = _child(attributes, "divisions", self.divisions)
        if self.divisions < 1e-6:
            raise InputError("<divisions> must be above zero")
        beats = re.findall("[0-9]{1,3}", attributes.findtext("time/beats", ""))
        if beats and (unit := re.match(r"\s*([1-9][0-9]{0,2})", attributes.findtext("time/beat-type", ""))):
            self.meter = 4 * sum(map(int, beats)) / int(unit[1])
        for transpose in attributes.iterfind("transpose"):
            staff, shift = (
                transpose.get("number"),
                _child(transpose, "chromatic") + 12 * _child(transpose, "octave-change"),
            )
            self.shifts = {None: shift} if staff is None else self.shifts | {staff: shift}
        for clef in attributes.iterfind("clef"):
            staff, sign = clef.get("number", "1"), clef.findtext("sign", "").strip()
            self.unpitched[staff] = sign == "percussion"
            self.tablature |= {staff} if sign == "TAB" else set()

    def _bar_line(self, line: Element, bar: Bar, following: Bar) -> None:
        on_left = line.get("location") == "left"
        for repeat in line.iterfind("repeat"):
            if repeat.get("direction") == "forward":
                (following if line.get("location") == "right" else bar).opens = True
            else:
                bar.closes = max(1, round(_number(repeat.get("times"), "repeat times", 2)))
                self.endings = frozenset()
        for ending in line.iterfind("ending"):
            self.endings = pass_numbers(ending.get("number", "")) if ending.get("type") == "start" else frozenset()
            bar.endings |= self.endings
        following.follows_double_bar |= not on_left and line.findtext("bar-style") == "light-heavy"


def _directions(element: Element, bar: Bar, now: float) -> None:
    for metronome in element.iterfind("direction-type/metronome"):
        count, unit = re.search("[0-9]{1,4}", metronome.findtext("per-minute", "")), metronome.findtext("beat-unit", "")
        if count and unit in _BEATS:
            bar.tempos[now] = int(count[0]) * _BEATS[unit] * (2 - 0.5 ** len(metronome.findall("beat-unit-dot")))
    for sound in (element, *element.iterfind("sound")):
        bar.marks |= {mark for name, mark in _SOUND_MARKS.items() if sound.get(name, "no") != "no"}
        if tempo := re.match(r"[0-9]{1,4}(\.[0-9]+)?", sound.get("tempo", "")):
            bar.tempos[now] = float(tempo[0])


def _printed_marks(element: Element) -> list[Mark]:
    """Those that no <sound> spells out, as many programs export them."""
    if any(name in sound.attrib for sound in (element, *element.iterfind("sound")) for name in _SOUND_MARKS):
        return []
    children = [*element, *element.iterfind("direction-type/*")]
    words = mark_in("".join(child.text or "" for child in children if child.tag in ("words", "rehearsal", "symbol")))
    return [words] if words else [_SOUND_MARKS[child.tag] for child in children if child.tag in ("segno", "coda")]


def _with_harmonics(notes: list[tuple[str, Written]], roles: dict[int, str]) -> list[tuple[str, Written]]:
    chords, sounded = defaultdict[tuple[str, float], list[int]](list), []
    for at, (voice, note) in enumerate(notes):
        chords[voice, note.offset].append(at)
    for (voice, _), members in chords.items():
        written = [(notes[at][1].pitch, roles.get(at)) for at in members]
        pitches = sounding_in(written) if len(written) <= _MOST_IN_A_CHORD else [pitch for pitch, _ in written]
        sounded += [
            (voice, notes[at][1]._replace(pitch=p)) for at, p in zip(members, pitches, strict=True) if p is not None
        ]
    return sounded


def _staff_number(staff: str) -> int:
    return int(staff) if re.fullmatch("[0-9]{1,3}", staff) else 0


def _lines(staves: dict[str, str]) -> dict[str, int]:
    """Each voice's line, from its staff. The first voice on a staff in this bar goes on that staff's first line."""
    lines, counts = {}, defaultdict[str, int](int)
    for voice in sorted(staves, key=lambda voice: (len(voice), voice)):
        staff = staves[voice]
        lines[voice] = _staff_number(staff) * _LINES_A_STAFF + min(counts[staff], MOST_VOICES - 1)
        counts[staff] += 1
    return lines
