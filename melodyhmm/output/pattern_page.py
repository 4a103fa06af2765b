"""Patterns as one HTML page: where each comes, its occurrences' curves over each other, and a player for each."""

from collections.abc import Iterator, Sequence

from melodyhmm.output.curves import colour, curves_picture
from melodyhmm.output.page import page, players, text
from melodyhmm.output.patterns import Patterns, pattern_heading
from melodyhmm.output.text import clock
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import by_piece, curve_of, provenance_of
from melodyhmm.results.patterns import Pattern, PatternOccurrence

# For each pattern, the most occurrences that get a curve and a player, and the most pieces that get a time line.
_MOST_SHOWN = 12
_PICTURE_SIZE = (830, 170)  # pixels
_GREY = "#868e96"  # for the occurrences that have no curve
_NARROWEST_MARK = 0.002  # as a share of the time line, so that a short occurrence in a long file can be seen


def pattern_page(patterns: Patterns) -> str:
    """Write the page, with an article for each pattern."""
    if not patterns:
        return page(["<p>No pattern. Chance can explain all that comes again.</p>"], patterns.skipped)
    # All the players are made in one call, so that each file is decoded once.
    shown = [occurrence for pattern in patterns for occurrence in pattern.occurrences[:_MOST_SHOWN]]
    sounds = dict(zip(shown, players(shown), strict=True))
    body = []
    for pattern in patterns:
        body.append(f"<article><h3>{pattern_heading(pattern)}</h3>")
        body += _time_lines(pattern, context_of(patterns).lengths)
        body += _curves_and_players(pattern.occurrences[:_MOST_SHOWN], sounds)
    return page(body, patterns.skipped)


def _time_lines(pattern: Pattern, lengths: dict[str, float]) -> Iterator[str]:
    """Yield the HTML of a time line for each recording or tune that has the pattern, with its occurrences marked.

    Only the first ``_MOST_SHOWN`` get one. ``lengths`` has each file's seconds, by its name.
    """
    for numbers in by_piece(pattern.occurrences)[:_MOST_SHOWN]:
        first = pattern.occurrences[numbers[0]]
        # The length of a file of several tunes is no guide to that of a later tune in it.
        whole = lengths.get(first.file, 0.0) if provenance_of(first).piece == 1 else 0.0
        seconds = max(whole, *(pattern.occurrences[number].end for number in numbers))
        name = f"{first.file} ({first.title})" if first.title else first.file
        marks = "".join(_mark(pattern.occurrences[number], number, seconds) for number in numbers)
        yield f'<p>{text(name)}, {clock(seconds)}</p><svg viewBox="0 0 830 14" role="img" aria-label="The time line">'
        yield f'<rect width="830" height="14" fill="#e9ecef"/>{marks}</svg>'


def _mark(occurrence: PatternOccurrence, number: int, seconds: float) -> str:
    """Draw one occurrence as an SVG rectangle, on a time line that is ``seconds`` long.

    ``number`` is its position among the pattern's occurrences, which chooses the colour that its curve has too.
    """
    left = occurrence.start / seconds
    width = max(_NARROWEST_MARK, (occurrence.end - occurrence.start) / seconds)
    fill = colour(number) if number < _MOST_SHOWN else _GREY
    title = f"<title>{clock(occurrence.start)}</title>"
    return f'<rect x="{left:.2%}" width="{width:.2%}" height="14" fill="{fill}" stroke="#fff">{title}</rect>'


def _curves_and_players(occurrences: Sequence[PatternOccurrence], sounds: dict[PatternOccurrence, str]) -> list[str]:
    """Write the HTML that ends a pattern's article: a picture of the occurrences' pitch curves, and their players.

    The curves are transposed into one key, and each player has its curve's colour. ``sounds`` has the HTML of each
    occurrence's player.
    """
    in_one_key = [curve_of(occurrence).pitch - occurrence.transposition for occurrence in occurrences]
    figures = []
    for number, occurrence in enumerate(occurrences):
        caption = f"<figcaption>{clock(occurrence.start)} · key {occurrence.transposition:+g}</figcaption>"
        figures.append(f'<figure style="border-color:{colour(number)}">{caption}{sounds[occurrence]}</figure>')
    return [curves_picture(in_one_key, _PICTURE_SIZE), f'<div class="row">{"".join(figures)}</div></article>']
