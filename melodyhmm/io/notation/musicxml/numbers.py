"""Reading the numbers in MusicXML's elements and attributes."""

import math
from xml.etree.ElementTree import Element

from melodyhmm.errors import InputError, printable

_LARGEST_NUMBER = 1e12  # Anything larger is damage.


def read_number(text: str | None, what: str, default: float = 0.0) -> float:
    """Parse a number, or return the ``default`` if the text is missing or blank.

    Raises:
        InputError: If the text is no number, or an absurdly large one. The message calls the element ``what``.
    """
    if text is None or not text.strip():
        return default
    try:
        value = float(text.replace(",", "."))  # Some exporters follow the locale.
    except ValueError:
        value = math.nan
    if not abs(value) < _LARGEST_NUMBER:
        raise InputError(f"<{what}> is '{printable(text.strip()[:20])}', not a number")
    return value


def child_number(element: Element, tag: str, default: float = 0.0) -> float:
    """Read the number in an element's first child with that tag, or return the ``default`` if there is none."""
    return read_number(element.findtext(tag), tag, default)
