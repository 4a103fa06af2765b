"""Reading a whole MusicXML score, whether it is written part by part or measure by measure."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from melodyhmm.errors import InputError, printable
from melodyhmm.io.notation.bars import Bar, Score, WrittenNote
from melodyhmm.io.notation.musicxml.part import PartReader, staff_of
from melodyhmm.io.notation.xml import parse_xml

_ROOT_TAG = re.compile(r"[<:\s]score-(partwise|timewise)\b")
_MEASURE_NUMBER = re.compile(r"\s*([0-9]{1,6})")
# A staff of tablature doubles another if it has more than this many copied notes for each note of its own.
_COPIES_FOR_EACH_OTHER_NOTE = 4


class _LabelledMeasure(NamedTuple):
    """The element that holds one part's notes for one measure, and the text of that measure's number."""

    label: str
    content: Element


def holds_musicxml(head: str) -> bool:
    """Check whether the start of a text is XML that names a MusicXML score."""
    return head.lstrip().startswith("<") and _ROOT_TAG.search(head) is not None


def read_musicxml(data: bytes) -> Score:
    """Read an uncompressed MusicXML file. All its parts share one list of bars.

    Raises:
        InputError: If it is not MusicXML, or is damaged. The message names the part and the measure, if it can.
    """
    root = parse_xml(data)
    measures_by_part = _measures_by_part(root)
    names = {part.get("id"): part.findtext("part-name", "") for part in root.iterfind("part-list/score-part")}
    bar_count = max((len(measures) for measures in measures_by_part.values()), default=0)
    bars = [Bar() for _ in range(bar_count)]
    score = Score([bars], _title(root))

    tablature_staves: set[tuple[int, int]] = set()
    for number, (part_id, measures) in enumerate(measures_by_part.items(), 1):
        if number == 1:
            _number_bars(bars, measures)
        reader = _read_part(number, measures, bars)
        name_words = names.get(part_id, "").split()
        score.part_names[number] = " ".join(name_words)
        if reader.has_lyrics:
            score.sung_parts.add(number)
        tablature_staves |= reader.tablature_staves()
    if tablature_staves:
        _drop_tablature_copies(bars, tablature_staves)
    return score


def _measures_by_part(root: Element) -> dict[str | None, list[_LabelledMeasure]]:
    """Gather the measures of each part, by the part's id, from either layout of a score."""
    measures_by_part: defaultdict[str | None, list[_LabelledMeasure]] = defaultdict(list)
    if root.tag == "score-partwise":
        for index, part in enumerate(root.iterfind("part")):
            part_id = part.get("id")
            if part_id in measures_by_part:  # Two parts with one id are still two parts.
                part_id = f"{index} again"
            measures = part.iterfind("measure")
            measures_by_part[part_id] = [_LabelledMeasure(measure.get("number", ""), measure) for measure in measures]
    elif root.tag == "score-timewise":
        for measure in root.iterfind("measure"):
            for part in measure.iterfind("part"):
                measures_by_part[part.get("id")].append(_LabelledMeasure(measure.get("number", ""), part))
    else:
        raise InputError(f"not MusicXML: its root is <{printable(root.tag[:40])}>")
    return measures_by_part


def _title(root: Element) -> str | None:
    """Return the titles of the work and the movement, or else the title that is printed on the page."""
    work = root.findtext("work/work-title", "").strip()
    movement = root.findtext("movement-title", "").strip()
    if work and movement and work != movement:
        return f"{work}: {movement}"
    if work or movement:
        return work or movement
    for credit in root.iterfind("credit"):
        if credit.findtext("credit-type") == "title":
            return credit.findtext("credit-words")
    return None


def _number_bars(bars: list[Bar], measures: list[_LabelledMeasure]) -> None:
    """Number the bars as one part's measures are.

    A measure with no label is the next bar. One whose label is no number, such as "X1", is more of the bar before.
    """
    number = 0
    for bar, measure in zip(bars, measures, strict=False):
        if digits := _MEASURE_NUMBER.match(measure.label):
            number = int(digits[1])
        elif not measure.label:
            number += 1
        bar.number = number


def _read_part(number: int, measures: list[_LabelledMeasure], bars: list[Bar]) -> PartReader:
    """Add the measures of part ``number`` to the shared ``bars``.

    Returns:
        The reader, which now knows whether the part has lyrics, and which of its staves are tablature.
    """
    reader = PartReader(number, [measure.content for measure in measures])
    for index, measure in enumerate(measures):
        try:
            reader.read_measure(measure.content, bars, index)
        except InputError as error:
            raise InputError(f"part {number}, measure {bars[index].number}: {error}") from None
    return reader


def _drop_tablature_copies(bars: list[Bar], tablature_staves: set[tuple[int, int]]) -> None:
    """Remove from the bars the notes of tablature that only duplicate those of an ordinary staff.

    A staff of tablature loses its copies only if they outnumber its other notes by more than
    ``_COPIES_FOR_EACH_OTHER_NOTE`` to one. Each of the ``tablature_staves`` is a part's number and a staff's.
    """
    copy_marks = [_mark_copies(bar.notes, tablature_staves) for bar in bars]
    copies: Counter[tuple[int, int]] = Counter()
    others: Counter[tuple[int, int]] = Counter()
    for bar, marks in zip(bars, copy_marks, strict=True):
        for note, is_copy in zip(bar.notes, marks, strict=True):
            counts = copies if is_copy else others
            counts[staff_of(note)] += 1

    doubling = {staff for staff in tablature_staves if copies[staff] > _COPIES_FOR_EACH_OTHER_NOTE * others[staff]}
    for bar, marks in zip(bars, copy_marks, strict=True):
        marked_notes = zip(bar.notes, marks, strict=True)
        bar.notes = [note for note, is_copy in marked_notes if not (is_copy and staff_of(note) in doubling)]


def _mark_copies(notes: list[WrittenNote], tablature_staves: set[tuple[int, int]]) -> list[bool]:
    """Mark the notes of a bar that are in tablature and also on an ordinary staff, though perhaps in another octave."""
    on_staves = {_onset_and_class(note) for note in notes if staff_of(note) not in tablature_staves}
    return [staff_of(note) in tablature_staves and _onset_and_class(note) in on_staves for note in notes]


def _onset_and_class(note: WrittenNote) -> tuple[float, float]:
    return round(note.offset, 3), note.pitch % 12
