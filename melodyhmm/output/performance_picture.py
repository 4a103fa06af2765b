"""A hit's tempo curve and the intonation of each of its notes, as SVG, along the notes of the query."""

import math
from collections.abc import Sequence

from melodyhmm.io.typed import name_pitch
from melodyhmm.output.curves import colour
from melodyhmm.results.hit import AlignedNote

# These are pixels.
_WIDTH = 830
_LEFT = 44  # for the scales
_PANEL_HEIGHT = 84
_REACH = 28  # from a panel's middle line to its highest value
_PLACES_HEIGHT = 16
_LEAST_PLACE_WIDTH = 46

_MOST_CENTS = 50
_MOST_TEMPO_RATIO = 2.0  # to either side of the median tempo


def performance_picture(notes: Sequence[AlignedNote]) -> str:
    """Draw the tempo above the cents, for the notes that are the query's. If there are hardly any, draw nothing."""
    shown = [note for note in notes if note.query_note is not None]
    if len(shown) < 2:
        return ""
    step = (_WIDTH - _LEFT) / len(shown)
    lefts = [_LEFT + number * step for number in range(len(shown))]
    panels = [panel for panel in (_tempo_panel(shown, lefts, step), _cents_panel(shown, lefts, step)) if panel]
    groups = [
        f'<g transform="translate(0 {(number + 0.58) * _PANEL_HEIGHT:.0f})">{panel}</g>'
        for number, panel in enumerate(panels)
    ]
    height = len(panels) * _PANEL_HEIGHT + _PLACES_HEIGHT
    shapes = "".join(groups) + _places(shown, lefts, height - 4)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="Tempo and intonation of each note">{shapes}</svg>'
    )


def _tempo_panel(notes: Sequence[AlignedNote], lefts: Sequence[float], step: float) -> str:
    """Draw the tempo as a line on a logarithmic scale, about its median."""
    tempos = sorted(note.tempo for note in notes if note.tempo)
    if not tempos:
        return ""
    usual = tempos[len(tempos) // 2]
    points = [
        f"{left + step / 2:.1f},{_y(math.log(note.tempo / usual, _MOST_TEMPO_RATIO)):.1f}"
        for note, left in zip(notes, lefts, strict=True)
        if note.tempo
    ]
    scale = [f"×{usual * ratio:.2f}" for ratio in (_MOST_TEMPO_RATIO, 1, 1 / _MOST_TEMPO_RATIO)]
    line = f'<polyline points="{" ".join(points)}" fill="none" stroke="{colour(0)}" stroke-width="1.8"/>'
    return _frame("Tempo, over the written one", scale) + line


def _cents_panel(notes: Sequence[AlignedNote], lefts: Sequence[float], step: float) -> str:
    """Draw each note's cents as a bar, whose value shows under the pointer."""
    bars = []
    for note, left in zip(notes, lefts, strict=True):
        if note.cents is not None:
            outline = f"M{left + 0.15 * step:.1f} 0V{_y(note.cents / _MOST_CENTS):.1f}h{0.7 * step:.1f}V0Z"
            title = f"note {note.query_note}, {name_pitch(round(note.pitch))}: {note.cents:+} cents"
            bars.append(f'<path d="{outline}" fill="{colour(1)}" stroke="{colour(1)}"><title>{title}</title></path>')
    if not bars:
        return ""
    return _frame("Cents, from the performance's own tuning", (f"+{_MOST_CENTS}", "0", f"−{_MOST_CENTS}")) + "".join(
        bars
    )


def _y(share: float) -> float:
    """Convert a value from -1 to 1 into a height about a panel's middle line. One beyond those is clipped."""
    return -_REACH * min(max(share, -1), 1)


def _frame(title: str, scale: Sequence[str]) -> str:
    """Draw a panel's title, and its three lines with their values from the top down."""
    shapes = [f'<text x="{_LEFT}" y="{-_REACH - 6}">{title}</text>']
    for value, y in zip(scale, (-_REACH, 0, _REACH), strict=True):
        shapes.append(f'<path d="M{_LEFT} {y}H{_WIDTH}" stroke="#dee2e6"/><text y="{y + 4}">{value}</text>')
    return "".join(shapes)


def _places(notes: Sequence[AlignedNote], lefts: Sequence[float], y: int) -> str:
    """Name the bars where they begin, or without bars the notes' numbers, as far as there is room."""
    shapes = []
    last_name = ""
    free_from = 0.0
    for note, left in zip(notes, lefts, strict=True):
        name = f"note {note.query_note}" if note.bar is None else f"bar {note.bar}"
        if name != last_name and free_from <= left <= _WIDTH - _LEAST_PLACE_WIDTH:
            shapes.append(f'<text x="{left:.1f}" y="{y}">{name}</text>')
            free_from = left + _LEAST_PLACE_WIDTH
        last_name = name
    return "".join(shapes)
