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


def players(source: Source, spans: list[tuple[float, float]]) -> list[str]:
    """One for each span of seconds."""
    try:
        batches = (spans[at : at + _SOUNDS_AT_ONCE] for at in range(0, len(spans), _SOUNDS_AT_ONCE))
        return [
            player(samples) if len(samples) else ""
            for batch in batches
            for samples in sound_of(source, SAMPLE_RATE, batch)
        ]
    except FileError as error:
        return [f"<p>The file can no longer be read: {text(error.reason)}.</p>"] * len(spans)


def curve_picture(pitch: NDArray, step: float, seconds: float, size: tuple[int, int], boxes: Sequence[Box] = ()) -> str:
    """An SVG of so many ``seconds`` of a pitch curve, with ``boxes`` over it, in seconds from its start."""
    (width, height), voiced, shapes = size, pitch[~np.isnan(pitch)], []
    low, high = np.percentile(voiced, (1, 99)) if len(voiced) else (60.0, 60.0)
    middle, reach, top = (low + high) / 2, max(high - low + 2, _LEAST_SEMITONES) / 2, _TOP if boxes else _BOTTOM

    def x(time: float) -> str:
        return f"{_LEFT + (width - _LEFT) * min(max(time / seconds, 0), 1):.1f}"

    def y(note: float) -> str:
        return f"{top + (height - top - _BOTTOM) * min(max((middle + reach - note) / (2 * reach), 0), 1):.1f}"

    for at, (start, end, name, fill) in enumerate(boxes):
        outline = f"M{x(start)} {top}H{x(end)}V{height}H{x(start)}Z"
        shapes += [
            f'<path d="{outline}" fill="{fill}" fill-opacity=".18" stroke="{fill}"><title>{text(name)}</title></path>'
        ]
        shapes += [f'<text x="{x(start)}" y="{11 + 13 * (at % 2)}">{text(name)}</text>']
    shapes += [
        f'<text y="{y(note)}" dy="4">{name_pitch(note)}</text>'
        for note in (round(middle - reach / 2), round(middle + reach / 2))
    ]
    jumps = ~(np.abs(np.diff(pitch, prepend=np.nan)) < 5)
    line = "".join(f"{'M' if jumps[t] else 'L'}{x(t * step)} {y(pitch[t])}" for t in np.flatnonzero(~np.isnan(pitch)))
    shapes += [f'<path d="{line}" fill="none" stroke="#212529" stroke-width="1.3" stroke-linejoin="round"/>']
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="The pitch curve">{"".join(shapes)}</svg>'
