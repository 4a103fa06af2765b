"""What every HTML report shares. A page has its pictures and sounds inside it, has no script, and loads nothing."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from numpy.typing import NDArray

from melodyhmm.errors import FileError, printable
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_compressed
from melodyhmm.output.excerpts import excerpts
from melodyhmm.results.findings import Finding, by_piece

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
.pair {{ display: grid; grid-template-columns: 1fr 1fr; gap: .5rem }}
.row audio, .pair audio {{ height: 2rem }}
figure {{ margin: 0; padding-left: .4rem; border-left: 4px solid #dee2e6; font-size: .85rem }}
</style>
<h1>melodyhmm report</h1>
{body}
</html>
"""
_SOUNDS_AT_ONCE = 500  # how many excerpts have their samples in memory together


def page(body: Iterable[str], skipped: Sequence[FileError] = ()) -> str:
    """Put pieces of HTML into a whole page, and list after them the files that could not be used."""
    parts = list(body)
    if skipped:
        items = [f"<li>{text(str(problem))}</li>" for problem in skipped]
        parts += ["<h2>Skipped files</h2><ul>", *items, "</ul>"]
    return _PAGE.format(body="\n".join(parts))


def text(value: str) -> str:
    """Escape a user's text, so that a page shows it and does not run it."""
    return escape(printable(value))


def image(png: bytes, description: str) -> str:
    """Write an image element that holds a PNG file."""
    return f'<img alt="{description}" src="data:image/png;base64,{b64encode(png).decode()}">'


def player(samples: NDArray) -> str:
    """Write an audio element that holds these samples, which are at ``SAMPLE_RATE``."""
    sound = b64encode(encode_compressed(samples, SAMPLE_RATE)).decode()
    return f'<audio controls preload="none" src="data:audio/mpeg;base64,{sound}"></audio>'


def unreadable(error: FileError) -> str:
    """Write the paragraph that stands in for a player or a picture whose file has gone."""
    return f"<p>The file can no longer be read: {text(error.reason)}.</p>"


def players(findings: Sequence[Finding]) -> list[str]:
    """Write an audio player for each hit or other found span, or a sentence if its file can no longer be read."""
    written: dict[int, str] = {}
    for positions in by_piece(findings):
        alike = [findings[position] for position in positions]
        written.update(zip(positions, _players_in_one_piece(alike), strict=True))
    return [written[position] for position in range(len(findings))]


def _players_in_one_piece(findings: Sequence[Finding]) -> list[str]:
    """Write the players for findings that all lie in one recording or tune. One with no samples gets empty text."""
    written = []
    try:
        for first in range(0, len(findings), _SOUNDS_AT_ONCE):
            sounds = excerpts(findings[first : first + _SOUNDS_AT_ONCE], SAMPLE_RATE)
            written += [player(samples) if len(samples) else "" for samples in sounds]
    except FileError as error:
        return [unreadable(error)] * len(findings)
    return written
