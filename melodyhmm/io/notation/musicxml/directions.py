"""Reading the tempos and signposts in MusicXML's ``<direction>``, ``<sound>`` and ``<barline>``.

A *signpost* is a segno, a coda, a Fine, or an instruction such as da capo. A tempo or a signpost can be given twice: as
what is printed, and in a ``<sound>`` as what is played. Where there are both, what is played wins.
"""

import re
from xml.etree.ElementTree import Element

from melodyhmm.io.notation.bars import Bar, Signpost, dotted, place_signpost, signpost_in

_QUARTERS_BY_BEAT = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25, "32nd": 0.125}
_SIGNPOST_BY_ATTRIBUTE = {
    "segno": Signpost.SEGNO,
    "coda": Signpost.CODA,
    "dacapo": Signpost.DA_CAPO,
    "dalsegno": Signpost.DAL_SEGNO,
    "tocoda": Signpost.TO_CODA,
    "fine": Signpost.FINE,
}
_SIGNPOST_BY_TAG = {"segno": Signpost.SEGNO, "coda": Signpost.CODA}
_TEXT_TAGS = ("words", "rehearsal", "symbol")
_PRINTED_TEMPO = re.compile("[0-9]{1,4}")  # It may stand among words, as in "c. 96".
_PLAYED_TEMPO = re.compile(r"[0-9]{1,4}(\.[0-9]+)?")


def read_directions(element: Element, bars: list[Bar], index: int, offset: float) -> None:
    """Record on the bars any tempo and signposts that an element gives.

    Args:
        element: A ``<direction>``, a ``<sound>`` or a ``<barline>``.
        bars: The bars of the score, which are changed in place.
        index: The bar that the element is in. A signpost at its very start may go to the bar before.
        offset: The quarter notes from the start of that bar to the element.
    """
    bar = bars[index]
    for metronome in element.iterfind("direction-type/metronome"):
        printed_tempo = _metronome_tempo(metronome)
        if printed_tempo is not None:
            bar.tempos[offset] = printed_tempo

    # The element may be a <sound> itself, and a <barline> has some of the same attributes.
    has_played_signposts = False
    for sound in (element, *element.iterfind("sound")):
        if tempo := _PLAYED_TEMPO.match(sound.get("tempo", "")):
            bar.tempos[offset] = float(tempo[0])
        for attribute, signpost in _SIGNPOST_BY_ATTRIBUTE.items():
            if attribute in sound.attrib:
                has_played_signposts = True
                if sound.get(attribute) != "no":
                    bar.signposts.add(signpost)
    if has_played_signposts:
        return

    # Many programs export only what is printed.
    for signpost in _printed_signposts(element):
        # Words that end a bar are often anchored at its start, but a coda's sign stands where it acts.
        is_at_start = element.get("location") == "left" or (signpost == Signpost.CODA and offset == 0)
        place_signpost(signpost, bars, index, is_at_start)


def _metronome_tempo(metronome: Element) -> float | None:
    """Read a metronome mark as quarter notes a minute, if it gives a beat and a number."""
    count = _PRINTED_TEMPO.search(metronome.findtext("per-minute", ""))
    beat_quarters = _QUARTERS_BY_BEAT.get(metronome.findtext("beat-unit", ""))
    if not count or not beat_quarters:
        return None
    dots = len(metronome.findall("beat-unit-dot"))
    return dotted(int(count[0]) * beat_quarters, dots)


def _printed_signposts(element: Element) -> list[Signpost]:
    """Find the signpost that an element's words spell, or else those that it draws."""
    children = [*element, *element.iterfind("direction-type/*")]
    words = "".join(child.text or "" for child in children if child.tag in _TEXT_TAGS)
    if signpost := signpost_in(words):
        return [signpost]
    return [_SIGNPOST_BY_TAG[child.tag] for child in children if child.tag in _SIGNPOST_BY_TAG]
