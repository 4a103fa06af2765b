"""Hits as one HTML page, with every hit's picture and sound inside it."""

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.hits import Hit, Hits, batch_summary, by_query, place_in_file
from melodyhmm.output.page import image, page, player, text, unreadable
from melodyhmm.output.performance_picture import performance_picture
from melodyhmm.output.pictures import MARGIN_SECONDS, hit_png, overlay_png
from melodyhmm.output.text import clock
from melodyhmm.results.base import context_of


def hit_page(hits: Hits) -> str:
    """Write the page, with a heading for each query and a card for each of its hits."""
    body = []
    if summary := batch_summary(hits):
        body.append(f"<p>{summary}</p>")
    for query, found in by_query(hits).items():
        body += _query_heading(hits, query, found)
        body += _cards(found)
    return page(body, hits.skipped)


def _query_heading(hits: Hits, query: str, found: list[Hit]) -> list[str]:
    """Write what stands above one query's hits. If there are several matches, that includes a picture of them all."""
    parts = [f"<h2>{text(query)}</h2>"]
    if query in hits.heard:
        parts.append(f"<p>Heard: {text(hits.heard[query])}</p>")
    if query in hits.query_tracks:
        parts.append(f"<p>Taken from {text(hits.query_tracks[query])}</p>")
    matches = [hit for hit in found if hit.match]
    if not matches:
        parts.append("<p>No match.</p>")
    elif len(matches) > 1:
        picture = overlay_png(matches, context_of(hits).melodies.get(query))
        parts.append(image(picture, "The matches' pitch curves over the query"))
    return parts


def _cards(found: list[Hit]) -> list[str]:
    """Write a card for each hit, decoding each file once if all can be read."""
    try:
        sounds = excerpts(found, SAMPLE_RATE, MARGIN_SECONDS)
    except FileError:
        return [_card(hit, None) for hit in found]  # so that only the cards of that file go without
    return [_card(hit, samples) for hit, samples in zip(found, sounds, strict=True)]


def _card(hit: Hit, samples: NDArray | None) -> str:
    """Write one hit's card: its facts, its picture and its player.

    ``samples`` is its sound with ``MARGIN_SECONDS`` at each end, or ``None`` to read that from the file. The picture
    shows both margins, and the player starts at the hit itself.
    """
    try:
        if samples is None:
            samples = excerpts([hit], SAMPLE_RATE, MARGIN_SECONDS)[0]
        margin = round(min(MARGIN_SECONDS, hit.start) * SAMPLE_RATE)
        from_its_start = samples[min(margin, len(samples) - 1) :]
        media = image(hit_png(hit, samples), "Pitch salience with the matched notes") + player(from_its_start)
        if hit.match:
            media += performance_picture(hit.notes)
    except FileError as error:
        media = unreadable(error)
    return f"<article><h3>{hit.rank}. {text(hit.file)}</h3><p>{' · '.join(_facts(hit))}</p>{media}</article>"


def _facts(hit: Hit) -> list[str]:
    """List what is known of a hit, as short phrases of HTML."""
    facts = [
        f"{clock(hit.start)} to {clock(hit.end)}",
        "match" if hit.match else "could be chance",
        f"score {hit.score:.2f}",
    ]
    if hit.transposition is not None:
        facts.append(f"key {hit.transposition:+.1f} semitones")
    if hit.tempo is not None:
        facts.append(f"tempo ×{hit.tempo:.2f}")
    if place := place_in_file(hit):
        facts.append(text(place))
    if hit.query_end:
        facts.append(f"{clock(hit.query_start or 0)} to {clock(hit.query_end)} of the query")
    return facts
