"""What every HTML report shares. A page has its pictures and sounds inside it, has no script, and loads nothing."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError, printable
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import Source, encode_compressed
from melodyhmm.io.typed import name_pitch
from melodyhmm.output.excerpts import sound_of

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>melodyhmm report</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #212529; max-width: 54rem; margin: 2rem auto; padding: 0 1rem }}
h2, h3, li, p, figcaption {{ overflow-wrap: anywhere }}
h3 {{ font-size: 1rem; margin: 0 }}
article {{ border: 1px solid #dee2e6; border-radius: 10px; padding: 1rem; margin: 1rem 0 }}
article p {{ margin: .25rem 0; color: #495057 }}
img, audio, svg {{ width: 100% }}
pre {{ overflow-x: auto }}
svg text {{ font-size: 11px; fill: #343a40 }}
.row {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(11.5rem, 1fr)); gap: .5rem }}
.row audio {{ height: 2rem }}
figure {{ margin: 0; padding-left: .4rem; border-left: 4px solid #dee2e6; font-size: .85rem }}
</style>
<h1>melodyhmm report</h1>
{body}
</html>
"""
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
_LEFT, _TOP, _BOTTOM = 30, 28, 4  # pixels around a curve
_LEAST_SEMITONES = 8
_SOUNDS_AT_ONCE = 500
Box = tuple[float, float, str, str]  # start, end, text and colour


def page(body: Iterable[str], skipped: Sequence[FileError] = ()) -> str:
    problems = ["<h2>Skipped files</h2><ul>", *(f"<li>{text(str(problem))}</li>" for problem in skipped), "</ul>"]
    return _PAGE.format(body="\n".join([*body, *(problems if skipped else [])]))


def text(value: str) -> str:
    return escape(printable(value))


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def player(samples: NDArray) -> str:
    sound = b64encode(encode_compressed(samples, SAMPLE_RATE)).decode()
    return f'<audio controls preload="none" src="data:audio/mpeg;base64,{sound}"></audio>'


def players(source: Source, spans: list[tuple[float, float]], piece: int = 1) -> list[str]:
    """One for each span of seconds."""
    try:
        batches = (spans[at : at + _SOUNDS_AT_ONCE] for at in range(0, len(spans), _SOUNDS_AT_ONCE))
        return [
            player(samples) if len(samples) else ""
            for batch in batches
            for samples in sound_of(source, SAMPLE_RATE, batch, piece)
        ]
    except FileError as error:
        return [f"<p>The file can no longer be read: {text(error.reason)}.</p>"] * len(spans)


class _Frame:
    """Where times, from 0 to ``seconds``, and pitches like those ``shown`` lie in a picture."""

    def __init__(self, shown: NDArray, seconds: float, size: tuple[int, int], top: int = _BOTTOM) -> None:
        low, high = np.percentile(voiced, (1, 99)) if len(voiced := shown[~np.isnan(shown)]) else (60.0, 60.0)
        self.middle, self.reach = (low + high) / 2, max(high - low + 2, _LEAST_SEMITONES) / 2
        (self.width, self.height), self.seconds, self.top = size, seconds, top

    def x(self, time: float) -> str:
        return f"{_LEFT + (self.width - _LEFT) * min(max(time / self.seconds, 0), 1):.1f}"

    def y(self, note: float) -> str:
        depth = min(max((self.middle + self.reach - note) / (2 * self.reach), 0), 1)
        return f"{self.top + (self.height - self.top - _BOTTOM) * depth:.1f}"

    def curve(self, pitch: NDArray, step: float, stroke: str) -> str:
        jumps, voiced = ~(np.abs(np.diff(pitch, prepend=np.nan)) < 5), np.flatnonzero(~np.isnan(pitch))
        line = "".join(f"{'M' if jumps[t] else 'L'}{self.x(t * step)} {self.y(pitch[t])}" for t in voiced)
        return f'<path d="{line}" fill="none" stroke="{stroke}" stroke-width="1.3" stroke-linejoin="round"/>'

    def picture(self, shapes: Iterable[str], label: str) -> str:
        notes = (round(self.middle - self.reach / 2), round(self.middle + self.reach / 2))
        names = "".join(f'<text y="{self.y(note)}" dy="4">{name_pitch(note)}</text>' for note in notes)
        box = f"0 0 {self.width} {self.height}"
        return f'<svg viewBox="{box}" role="img" aria-label="{label}">{names}{"".join(shapes)}</svg>'


def curve_picture(pitch: NDArray, step: float, seconds: float, size: tuple[int, int], boxes: Sequence[Box] = ()) -> str:
    """An SVG of so many ``seconds`` of a pitch curve, with ``boxes`` over it, in seconds from its start."""
    frame, shapes = _Frame(pitch, seconds, size, _TOP if boxes else _BOTTOM), []
    for at, (start, end, name, fill) in enumerate(boxes):
        outline = f"M{frame.x(start)} {frame.top}H{frame.x(end)}V{frame.height}H{frame.x(start)}Z"
        shapes += [
            f'<path d="{outline}" fill="{fill}" fill-opacity=".18" stroke="{fill}"><title>{text(name)}</title></path>',
            f'<text x="{frame.x(start)}" y="{11 + 13 * (at % 2)}">{text(name)}</text>',
        ]
    return frame.picture([*shapes, frame.curve(pitch, step, "#212529")], "The pitch curve")


def curves_picture(curves: Sequence[NDArray], size: tuple[int, int]) -> str:
    """An SVG of pitch curves over each other, each stretched to its width."""
    frame, thinned = _Frame(np.concatenate(curves), 1.0, size), [c[:: 1 + len(c) // size[0]] for c in curves]
    shapes = [frame.curve(curve, 1 / max(1, len(curve)), colour(at)) for at, curve in enumerate(thinned)]
    return frame.picture(shapes, "The occurrences' pitch curves, in one key")
