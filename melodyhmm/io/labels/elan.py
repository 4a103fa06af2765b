"""Reading ELAN's annotation files (``.eaf``), which are XML.

Annotations lie in tiers, and a tier may have a parent tier. An annotation either names two time slots (numbered points
in time, listed at the top of the file), or refers to an annotation of its parent tier. Slots count milliseconds from
the time origin of the linked audio or video file, which ELAN calls a medium. A child tier may subdivide its parent's
annotations. The parts may then have no times of their own, and ELAN draws them as equal shares of their parent.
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


class _Extent(NamedTuple):
    """The time that an annotation takes, on ELAN's clock."""

    start: float  # milliseconds
    end: float
    is_share: bool  # whether the times were got by dividing a longer annotation equally, since nobody aligned it

    def share(self, place: int, count: int) -> "_Extent":
        """Return one of ``count`` equal parts. ``place`` counts from 0."""
        if count == 1:
            return self
        length = (self.end - self.start) / count
        return _Extent(self.start + place * length, self.start + (place + 1) * length, True)


# This stands in for the time of an annotation that has none, which is refused only if its tier is chosen.
_UNTIMED = _Extent(0, 1, False)


def read_eaf(path: Path, wanted: str | None, recording: Path | None = None) -> Tier:
    """Read the labels of one tier of an ELAN file, with times in seconds from the start of the recording.

    Args:
        path: The ELAN file.
        wanted: The tier's name, or its number from 1. With ``None``, the file must have only one tier with labels.
        recording: The recording that is labelled. If the file links several media, this chooses whose time origin is
            added. By default, the medium that is named like the ELAN file is preferred.
    """
    data = read_limited(path, LARGEST_XML)
    document, header = _parse(path, data)
    try:
        origin = _time_origin(header, recording or path)
        extents = _extents_of(document)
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
            extent = extents.get(identifier, _UNTIMED)
            start = (origin + extent.start) / 1000
            end = (origin + extent.end) / 1000
            label = Label(path, lines.get(identifier, 1), start, end, text)
            if text:
                labels.append(label)
            if identifier not in extents:
                untimed.add(label)
            if extent.is_share:
                shares.add(label)
        tiers.append(Tier(class_name(element.get("TIER_ID", "")), labels))

    tier = choose_tier(path, tiers, wanted)
    _check_times(path, tier, untimed, shares)
    return tier


def _parse(path: Path, data: bytes) -> tuple[Element, Element]:
    """Return a file's document and its header. Refuse one that is not ELAN's, or that does not count milliseconds."""
    try:
        document = parse_xml(data)
    except InputError as error:
        raise FileError(path, str(error)) from None
    header = document.find("HEADER")
    if document.tag != "ANNOTATION_DOCUMENT" or header is None:
        raise FileError(path, "not a file that ELAN saved")
    units = header.get("TIME_UNITS", "milliseconds")
    if units != "milliseconds":
        raise FileError(path, f"its times are in {units}, and only milliseconds are read")
    return document, header


def _check_times(path: Path, tier: Tier, untimed: set[Label], shares: set[Label]) -> None:
    """Raise ``FileError`` if the chosen tier has a label with no time, and warn if it has any with estimated times.

    Args:
        path: The file, for the warning.
        tier: The chosen tier.
        untimed: The labels, of all tiers, for which no time could be found.
        shares: The labels, of all tiers, whose times are equal shares of their parents'.
    """
    for label in tier.labels:
        if label in untimed:
            raise label.error("the annotation has no time; align it, or choose another tier=")
    if count := len(shares.intersection(tier.labels)):
        problem = f"{count} parts of subdivisions have no times of their own, so they get equal shares of their parents"
        logger.warning("%s", FileError(path, problem))


def _time_origin(header: Element, recording: Path) -> float:
    """Return the milliseconds of the recording that lie before the annotations' zero. Each medium has its own."""
    media = list(header.iter("MEDIA_DESCRIPTOR"))
    if not media:
        return 0
    likeliest = max(media, key=lambda medium: _likeness(medium, recording))
    return int(likeliest.get("TIME_ORIGIN") or 0)


def _likeness(medium: Element, recording: Path) -> tuple[bool, bool, bool]:
    """Return a sort key that is highest for the linked medium most likely to be the ``recording``.

    The key is (same file name, same name without the suffix, is audio), so an earlier test outweighs the later ones.
    """
    linked = Path(class_name(unquote(medium.get("MEDIA_URL", ""))))
    own = Path(class_name(recording.name))
    is_audio = medium.get("MIME_TYPE", "").startswith("audio")
    return linked.name == own.name, linked.stem == own.stem, is_audio


def _lines_of_annotations(text: str) -> dict[str, int]:
    """Return the number of each annotation's line, by its id. The XML parser does not keep those."""
    lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        for identifier in re.findall(r'ANNOTATION_ID="([^"]*)"', line):
            lines[identifier] = number
    return lines


def _extents_of(document: Element) -> dict[str, _Extent]:
    """Compute the start and end of every annotation that can be timed, and return them by the annotation's id.

    An ``ALIGNABLE_ANNOTATION`` takes the times of its two slots. A ``REF_ANNOTATION`` takes an equal share of its
    parent.
    """
    slots = {}  # milliseconds, by the slot's id
    for slot in document.iter("TIME_SLOT"):
        if slot.get("TIME_VALUE"):
            slots[slot.attrib["TIME_SLOT_ID"]] = float(int(slot.attrib["TIME_VALUE"]))
    aligned_slots = set(slots)
    tiers = _parents_first(list(document.iter("TIER")))
    extents = {}
    for tier in tiers:
        aligned = list(tier.iter("ALIGNABLE_ANNOTATION"))
        ends = [(annotation.attrib["TIME_SLOT_REF1"], annotation.attrib["TIME_SLOT_REF2"]) for annotation in aligned]
        _fill_slots(slots, dict(ends))
        for annotation, (first, last) in zip(aligned, ends, strict=True):
            if first in slots and last in slots:
                is_share = not {first, last} <= aligned_slots
                extents[annotation.attrib["ANNOTATION_ID"]] = _Extent(slots[first], slots[last], is_share)
        for parent, parts in _parts_by_parent(tier).items():
            if parent in extents:
                for place, part in enumerate(parts):
                    extents[part] = extents[parent].share(place, len(parts))
    return extents


def _parents_first(tiers: Sequence[Element]) -> list[Element]:
    """Sort tiers so that each follows its parent, from which it may take its times."""
    parents = {tier.get("TIER_ID"): tier.get("PARENT_REF") for tier in tiers}
    return sorted(tiers, key=lambda tier: _count_ancestors(tier, parents))


def _count_ancestors(tier: Element, parents: dict[str | None, str | None]) -> int:
    """Count the tiers above one. In a damaged file they may form a circle, which is gone round only once."""
    ancestors = set()
    name = tier.get("PARENT_REF")
    while name is not None and name not in ancestors:
        ancestors.add(name)
        name = parents.get(name)
    return len(ancestors)


def _fill_slots(slots: dict[str, float], following: dict[str, str]) -> None:
    """Add evenly spaced times to ``slots`` for the untimed slots that lie between two timed ones.

    Args:
        slots: The milliseconds of each slot that has a time, by its id. It is changed in place.
        following: For each annotation of one tier, the id of its end slot, by the id of its start slot.
    """
    for first in [slot for slot in following if slot in slots]:
        between: list[str] = []
        last = following[first]
        while last not in slots and last in following and len(between) < len(following):
            between.append(last)
            last = following[last]
        if last in slots:
            whole = _Extent(slots[first], slots[last], False)
            for place, slot in enumerate(between):
                slots[slot] = whole.share(place, len(between) + 1).end


def _parts_by_parent(tier: Element) -> dict[str, list[str]]:
    """Group the ids of a tier's referring annotations by the id of their parent, each group in order of time.

    The order comes from ``PREVIOUS_ANNOTATION``, by which each part names the one before it.
    """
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
        firsts = [part for part in parts if part not in followers]
        for first in firsts:
            chain.append(first)
            while chain[-1] in following and len(chain) < len(parts):
                chain.append(following[chain[-1]])
        ordered[parent] = chain
    return ordered
