"""Pitch curves as SVG, for the HTML reports. These need no matplotlib, and a page can hold hundreds."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.typed import name_pitch
from melodyhmm.io.voices import Voice
from melodyhmm.output.page import text

_COLOURS = (
    "#1c7ed6",
    "#e8590c",
    "#2f9e44",
    "#ae3ec9",
    "#f59f00",
    "#0c8599",
    "#e03131",
    "#5f3dc4",
    "#74b816",
    "#d6336c",
)
_NAMES_WIDTH = 30  # pixels on the left, for the names of two pitches
_LABELS_HEIGHT = 28  # pixels at the top, for two rows of the boxes' labels
_MARGIN = 4  # pixels
_LEAST_SEMITONES = 8  # the least range of a picture, so that a steady note does not look like a wild one
WIDEST_DRAWN_STEP = 5  # semitones; a curve is broken at a wider leap


class Box(NamedTuple):
    """A labelled box over a curve, with its times in seconds from the left edge of the picture."""

    left: float
    right: float
    label: str
    fill: str


def colour(number: int) -> str:
    """Return one of a series of colours that are easy to tell apart, and that starts again after ten."""
    return _COLOURS[number % len(_COLOURS)]


class _Canvas:
    """Turns seconds and MIDI numbers into the pixels of one picture.

    Args:
        shown: the pitches that must fit in, but for a few outliers. NaN stands for no pitch.
        seconds: the time from the left edge to the right.
        size: the width and the height, in pixels.
        top: the pixels to leave free above the curve.
    """

    def __init__(self, shown: NDArray, seconds: float, size: tuple[int, int], top: int = _MARGIN) -> None:
        voiced = shown[~np.isnan(shown)]
        low, high = np.percentile(voiced, (1, 99)) if len(voiced) else (60.0, 60.0)
        self.middle = (low + high) / 2
        self.reach = max(high - low + 2, _LEAST_SEMITONES) / 2  # semitones from the middle to either edge
        self.width, self.height = size
        self.seconds = seconds
        self.top = top

    def x(self, time: float) -> str:
        """Convert seconds from the left edge into an SVG coordinate, clipped to the picture."""
        across = min(max(time / self.seconds, 0), 1)
        return f"{_NAMES_WIDTH + (self.width - _NAMES_WIDTH) * across:.1f}"

    def y(self, pitch: float) -> str:
        """Convert a MIDI number into an SVG coordinate, which grows downwards, clipped to the picture."""
        below_top = self.middle + self.reach - pitch
        down = min(max(below_top / (2 * self.reach), 0), 1)
        return f"{self.top + (self.height - self.top - _MARGIN) * down:.1f}"

    def curve(self, pitch: NDArray, step: float, stroke: str) -> str:
        """Draw a pitch curve whose frames are ``step`` seconds apart. It is broken at rests and at wide leaps."""
        continues = np.abs(np.diff(pitch, prepend=np.nan)) < WIDEST_DRAWN_STEP
        points = []
        for frame in np.flatnonzero(~np.isnan(pitch)):
            command = "L" if continues[frame] else "M"
            points.append(f"{command}{self.x(frame * step)} {self.y(pitch[frame])}")
        return f'<path d="{"".join(points)}" fill="none" stroke="{stroke}" stroke-width="1.3" stroke-linejoin="round"/>'

    def box(self, box: Box, row: int) -> str:
        """Draw a box, with its label above it in row 0 or 1."""
        left = self.x(box.left)
        outline = f"M{left} {self.top}H{self.x(box.right)}V{self.height}H{left}Z"
        paint = f'fill="{box.fill}" fill-opacity=".18" stroke="{box.fill}"'
        shape = f'<path d="{outline}" {paint}><title>{text(box.label)}</title></path>'
        return f'{shape}<text x="{left}" y="{11 + 13 * row}">{text(box.label)}</text>'

    def note(self, start: float, end: float, pitch: float) -> str:
        """Draw a note as a bar that is a semitone high, and whose name shows under the pointer."""
        outline = f"M{self.x(start)} {self.y(pitch + 0.5)}H{self.x(end)}V{self.y(pitch - 0.5)}H{self.x(start)}Z"
        paint = f'fill="{colour(0)}" fill-opacity=".3" stroke="{colour(0)}"'
        return f'<path d="{outline}" {paint}><title>{name_pitch(pitch)}</title></path>'

    def picture(self, shapes: Iterable[str], description: str) -> str:
        """Put the shapes into an SVG element, with the names of two pitches as its scale."""
        notes = (round(self.middle - self.reach / 2), round(self.middle + self.reach / 2))
        names = "".join(f'<text y="{self.y(note)}" dy="4">{name_pitch(note)}</text>' for note in notes)
        view = f"0 0 {self.width} {self.height}"
        return f'<svg viewBox="{view}" role="img" aria-label="{description}">{names}{"".join(shapes)}</svg>'


def curve_picture(pitch: NDArray, step: float, seconds: float, size: tuple[int, int], boxes: Sequence[Box] = ()) -> str:
    """Draw one pitch curve, with labelled boxes over it.

    Args:
        pitch: ``[frames]`` of MIDI numbers, with NaN where there is none.
        step: the seconds from one frame to the next.
        seconds: the time from the left edge to the right.
        size: the width and the height, in pixels.
        boxes: in order of time. Their labels take turns in two rows, so that neighbours' do not collide.
    """
    canvas = _Canvas(pitch, seconds, size, _LABELS_HEIGHT if boxes else _MARGIN)
    shapes = [canvas.box(box, row=number % 2) for number, box in enumerate(boxes)]
    shapes.append(canvas.curve(pitch, step, "#212529"))
    return canvas.picture(shapes, "The pitch curve")


def notes_picture(notes: Voice, pitch: NDArray, step: float, seconds: float, size: tuple[int, int]) -> str:
    """Draw notes, whose times count from the left edge, with a pitch curve. The rest is as for ``curve_picture``."""
    canvas = _Canvas(notes.pitches, seconds, size)
    shapes = [canvas.note(*note) for note in zip(*notes, strict=True)]
    shapes.append(canvas.curve(pitch, step, "#212529"))
    return canvas.picture(shapes, "The notes over the pitch curve")


def curves_picture(curves: Sequence[NDArray], size: tuple[int, int]) -> str:
    """Draw pitch curves over each other, each in its own colour and stretched to the whole width."""
    canvas = _Canvas(np.concatenate(curves), 1.0, size)
    shapes = []
    for number, curve in enumerate(curves):
        stride = 1 + len(curve) // canvas.width  # more than a point to a pixel would only make the page larger
        thinned = curve[::stride]
        shapes.append(canvas.curve(thinned, 1 / max(1, len(thinned)), colour(number)))
    return canvas.picture(shapes, "The occurrences' pitch curves, in one key")
