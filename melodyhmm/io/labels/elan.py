"""ELAN's annotation files.

An annotation either names two time slots, or refers to an annotation of its parent tier. Slots count milliseconds from
the medium's time origin. The parts of a subdivision may have no times of their own, and ELAN then draws them as equal
shares of their parent.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.files import decode_text, read_limited
from melodyhmm.io.labels.label import Label, Tier, choose_tier, class_name
from melodyhmm.io.notation.xml import LARGEST_XML, parse_xml

logger = logging.getLogger(__name__)


class _Span(NamedTuple):
    start: float  # milliseconds
    end: float
    is_share: bool  # of a longer span, because nobody aligned it

    def share(self, place: int, count: int) -> "_Span":
        """Give one of ``count`` equal parts. ``place`` counts from 0."""
        if count == 1:
            return self
        length = (self.end - self.start) / count
        return _Span(self.start + place * length, self.start + (place + 1) * length, True)


def read_eaf(path: Path, wanted: str | None, recording: Path | None = None) -> Tier:
    """Give the ``wanted`` tier, with its times on the clock of the ``recording``."""
    data = read_limited(path, LARGEST_XML)
    try:
        document = parse_xml(data)
    except InputError as error:
        raise FileError(path, str(error)) from None
    header = document.find("HEADER")
    if document.tag != "ANNOTATION_DOCUMENT" or header is None:
        raise FileError(path, "not a file that ELAN saved")
    if header.get("TIME_UNITS", "milliseconds") != "milliseconds":
        raise FileError(path, f"its times are in {header.get('TIME_UNITS')}, and only milliseconds are read")
    try:
        origin = _time_origin(header, recording or path)
        spans = _spans(document)
    except (KeyError, ValueError):
        raise FileError(path, "damaged: a time is not a number, or an annotation lacks an attribute") from None
    lines = _lines_of_annotations(decode_text(data))
    tiers = []
    untimed = set()
    shares = set()
    for element in document.iter("TIER"):
        labels = []
        for annotation in element.iterfind("ANNOTATION/*"):
            identifier = annotation.get("ANNOTATION_ID", "")
            text = class_name(annotation.findtext("ANNOTATION_VALUE", ""))
            span = spans.get(identifier, _Span(0, 1, False))  # an untimed one is refused only if its tier is chosen
            start = (origin + span.start) / 1000
            end = (origin + span.end) / 1000
            label = Label(path, lines.get(identifier, 1), start, end, text)
            if text:
                labels.append(label)
            if identifier not in spans:
                untimed.add(label)
            if span.is_share:
                shares.add(label)
        tiers.append(Tier(class_name(element.get("TIER_ID", "")), labels))
    tier = choose_tier(path, tiers, wanted)
    for label in tier.labels:
        if label in untimed:
            raise label.error("the annotation has no time; align it, or choose another tier=")
    if count := len(shares.intersection(tier.labels)):
        problem = f"{count} parts of subdivisions have no times of their own, so they get equal shares of their parents"
        logger.warning("%s", FileError(path, problem))
    return tier


def _time_origin(header: Element, recording: Path) -> float:
    """Give the milliseconds of the recording that lie before the annotations' zero. Each linked medium has its own."""

    def likeness(medium: Element) -> tuple[bool, bool, bool]:
        linked = Path(class_name(unquote(medium.get("MEDIA_URL", ""))))
        own = Path(class_name(recording.name))
        return linked.name == own.name, linked.stem == own.stem, medium.get("MIME_TYPE", "").startswith("audio")

    medium = max(header.iter("MEDIA_DESCRIPTOR"), key=likeness, default=None)
    return 0 if medium is None else int(medium.get("TIME_ORIGIN") or 0)


def _lines_of_annotations(text: str) -> dict[str, int]:
    lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        for identifier in re.findall(r'ANNOTATION_ID="([^"]*)"', line):
            lines[identifier] = number
    return lines


def _spans(document: Element) -> dict[str, _Span]:
    """Give the span of every annotation that has one, by its id."""
    slots = {}
    for slot in document.iter("TIME_SLOT"):
        if slot.get("TIME_VALUE"):
            slots[slot.attrib["TIME_SLOT_ID"]] = float(int(slot.attrib["TIME_VALUE"]))
    aligned_slots = set(slots)
    tiers = _parents_first(list(document.iter("TIER")))
    spans = {}
    for tier in tiers:
        aligned = list(tier.iter("ALIGNABLE_ANNOTATION"))
        ends = [(annotation.attrib["TIME_SLOT_REF1"], annotation.attrib["TIME_SLOT_REF2"]) for annotation in aligned]
        _fill_slots(slots, dict(ends))
        for annotation, (first, last) in zip(aligned, ends, strict=True):
            if first in slots and last in slots:
                is_share = not {first, last} <= aligned_slots
                spans[annotation.attrib["ANNOTATION_ID"]] = _Span(slots[first], slots[last], is_share)
        for parent, parts in _parts_by_parent(tier).items():
            for place, part in enumerate(parts if parent in spans else ()):
                spans[part] = spans[parent].share(place, len(parts))
    return spans


def _parents_first(tiers: Sequence[Element]) -> list[Element]:
    parents = {tier.get("TIER_ID"): tier.get("PARENT_REF") for tier in tiers}

    def depth(tier: Element) -> int:
        ancestors = set()
        name = tier.get("PARENT_REF")
        while name is not None and name not in ancestors:
            ancestors.add(name)
            name = parents.get(name)
        return len(ancestors)

    return sorted(tiers, key=depth)


def _fill_slots(slots: dict[str, float], following: dict[str, str]) -> None:
    """Space evenly the slots that lie between two with times. ``following`` leads from a start to its end."""
    for first in [slot for slot in following if slot in slots]:
        between: list[str] = []
        last = following[first]
        while last not in slots and last in following and len(between) < len(following):
            between.append(last)
            last = following[last]
        if last in slots:
            whole = _Span(slots[first], slots[last], False)
            for place, slot in enumerate(between):
                slots[slot] = whole.share(place, len(between) + 1).end


def _parts_by_parent(tier: Element) -> dict[str, list[str]]:
    """Give the ids of the annotations that refer to each parent, in order: each names the one before it."""
    unordered = defaultdict(list)
    following = {}
    for annotation in tier.iter("REF_ANNOTATION"):
        identifier = annotation.attrib["ANNOTATION_ID"]
        unordered[annotation.attrib["ANNOTATION_REF"]].append(identifier)
        if previous := annotation.get("PREVIOUS_ANNOTATION"):
            following[previous] = identifier
    followers = set(following.values())
    ordered = {}
    for parent, parts in unordered.items():
        chain: list[str] = []
        for first in (part for part in parts if part not in followers):
            chain.append(first)
            while chain[-1] in following and len(chain) < len(parts):
                chain.append(following[chain[-1]])
        ordered[parent] = chain
    return ordered
