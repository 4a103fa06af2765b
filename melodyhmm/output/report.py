"""One HTML file with every hit's picture and sound inside it. It has no script, and loads nothing."""

from base64 import b64encode
from html import escape

from numpy.typing import NDArray

from melodyhmm.errors import FileError, printable
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_compressed
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.hits import Hit, Hits, by_query, place_in_file
from melodyhmm.output.pictures import MARGIN_SECONDS, hit_png
from melodyhmm.output.text import clock

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>melodyhmm report</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #212529; max-width: 54rem; margin: 2rem auto; padding: 0 1rem }}
h2, h3, li, p {{ overflow-wrap: anywhere }}
h3 {{ font-size: 1rem; margin: 0 }}
article {{ border: 1px solid #dee2e6; border-radius: 10px; padding: 1rem; margin: 1rem 0 }}
article p {{ margin: .25rem 0; color: #495057 }}
img, audio {{ width: 100% }}
</style>
<h1>melodyhmm report</h1>
{body}
</html>
"""


def _text(value: str) -> str:
    return escape(printable(value))


def _card(hit: Hit, samples: NDArray | None) -> str:
    facts = [
        f"{clock(hit.start)} to {clock(hit.end)}",
        "match" if hit.match else "could be chance",
        f"score {hit.score:.2f}",
    ]
    facts += [] if hit.transposition is None else [f"key {hit.transposition:+.1f} semitones"]
    facts += [] if hit.tempo is None else [f"tempo ×{hit.tempo:.2f}"]
    facts += [_text(where)] if (where := place_in_file(hit)) else []
    facts += [f"{clock(hit.query_start or 0)} to {clock(hit.query_end)} of the query"] if hit.query_end else []
    try:
        samples = excerpts([hit], SAMPLE_RATE, MARGIN_SECONDS)[0] if samples is None else samples
        sound = encode_compressed(
            samples[min(round(min(MARGIN_SECONDS, hit.start) * SAMPLE_RATE), len(samples) - 1) :], SAMPLE_RATE
        )
        media = (
            '<img alt="Pitch evidence with the matched notes" '
            f'src="data:image/png;base64,{b64encode(hit_png(hit, samples)).decode()}">'
            f'<audio controls preload="none" src="data:audio/mpeg;base64,{b64encode(sound).decode()}"></audio>'
        )
    except FileError as error:
        media = f"<p>The file can no longer be read: {_text(error.reason)}.</p>"
    return f"<article><h3>{hit.rank}. {_text(hit.file)}</h3><p>{' · '.join(facts)}</p>{media}</article>"


def html_report(hits: Hits) -> str:
    body = []
    for query, found in by_query(hits).items():
        body.append(f"<h2>{_text(query)}</h2>")
        body += [f"<p>Heard: {_text(hits.heard[query])}</p>"] if query in hits.heard else []
        body += [f"<p>Taken from {_text(hits.query_tracks[query])}</p>"] if query in hits.query_tracks else []
        body += [] if any(hit.match for hit in found) else ["<p>No match.</p>"]
        try:
            sounds: list[NDArray | None] = list(excerpts(found, SAMPLE_RATE, MARGIN_SECONDS))
        except FileError:  # each card then tries for itself
            sounds = [None] * len(found)
        body += map(_card, found, sounds)
    if hits.skipped:
        body += [
            "<h2>Skipped files</h2><ul>",
            *(f"<li>{_text(str(problem))}</li>" for problem in hits.skipped),
            "</ul>",
        ]
    return _PAGE.format(body="\n".join(body))
