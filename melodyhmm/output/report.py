"""One HTML file with every hit's picture and sound inside it."""

from base64 import b64encode

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.hits import Hit, Hits, by_query, place_in_file, what_to_expect
from melodyhmm.output.page import page, player, text
from melodyhmm.output.pictures import MARGIN_SECONDS, hit_png, overlay_png
from melodyhmm.output.text import clock


def _card(hit: Hit, samples: NDArray | None) -> str:
    facts = [
        f"{clock(hit.start)} to {clock(hit.end)}",
        "match" if hit.match else "could be chance",
        f"score {hit.score:.2f}",
    ]
    facts += [] if hit.transposition is None else [f"key {hit.transposition:+.1f} semitones"]
    facts += [] if hit.tempo is None else [f"tempo ×{hit.tempo:.2f}"]
    facts += [text(where)] if (where := place_in_file(hit)) else []
    facts += [f"{clock(hit.query_start or 0)} to {clock(hit.query_end)} of the query"] if hit.query_end else []
    try:
        samples = excerpts([hit], SAMPLE_RATE, MARGIN_SECONDS)[0] if samples is None else samples
        sound = player(samples[min(round(min(MARGIN_SECONDS, hit.start) * SAMPLE_RATE), len(samples) - 1) :])
        picture = b64encode(hit_png(hit, samples)).decode()
        media = f'<img alt="Pitch salience with the matched notes" src="data:image/png;base64,{picture}">{sound}'
    except FileError as error:
        media = f"<p>The file can no longer be read: {text(error.reason)}.</p>"
    return f"<article><h3>{hit.rank}. {text(hit.file)}</h3><p>{' · '.join(facts)}</p>{media}</article>"


def html_report(hits: Hits) -> str:
    body = [f"<p>{line}</p>" for line in what_to_expect(hits)]
    for query, found in by_query(hits).items():
        body.append(f"<h2>{text(query)}</h2>")
        body += [f"<p>Heard: {text(hits.heard[query])}</p>"] if query in hits.heard else []
        body += [f"<p>Taken from {text(hits.query_tracks[query])}</p>"] if query in hits.query_tracks else []
        body += [] if any(hit.match for hit in found) else ["<p>No match.</p>"]
        if len(matches := [hit for hit in found if hit.match]) > 1:
            picture = b64encode(overlay_png(matches, hits._melodies.get(query))).decode()
            body += [f'<img alt="The matches\' pitch curves over the query" src="data:image/png;base64,{picture}">']
        try:
            sounds: list[NDArray | None] = list(excerpts(found, SAMPLE_RATE, MARGIN_SECONDS))
        except FileError:  # each card then tries for itself
            sounds = [None] * len(found)
        body += map(_card, found, sounds)
    return page(body, hits.skipped)
