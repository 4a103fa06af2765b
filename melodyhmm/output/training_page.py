"""A page that plays each example that training got wrong, beside its own class and the one that it was taken for."""

from html import escape

from melodyhmm.output.curves import curve_picture
from melodyhmm.output.page import page, players, text
from melodyhmm.output.text import clock
from melodyhmm.results.examples import Mistake
from melodyhmm.results.findings import Finding, curve_of

_MOST_MISTAKES = 200
_PICTURE_SIZE = (200, 80)  # pixels


def training_page(summary: str, typical: dict[str, list[Finding]], mistakes: list[Mistake]) -> str:
    """Write the page, with a section for each class.

    Args:
        summary: the report as the terminal shows it.
        typical: a few examples of each class.
        mistakes: the most doubtful first.
    """
    mistakes = mistakes[:_MOST_MISTAKES]
    played = [example for examples in typical.values() for example in examples]
    played += [mistake.example for mistake in mistakes]
    sounds = dict(zip(played, players(played), strict=True))
    body = [f"<pre>{escape(summary)}</pre>"]
    for label, examples in typical.items():
        row = "".join(_figure(example, "an example", sounds) for example in examples)
        body += [f"<h2>{text(label)}</h2>", f'<div class="row">{row}</div>']
        body += [_article(mistake, typical, sounds) for mistake in mistakes if mistake.label == label]
    return page(body)


def _article(mistake: Mistake, typical: dict[str, list[Finding]], sounds: dict[Finding, str]) -> str:
    """Show a mistaken example beside one of its own class, and one of the class that it was taken for."""
    row = _figure(mistake.example, "this one", sounds)
    row += _figure(typical[mistake.label][0], mistake.label, sounds)
    if mistake.predicted is not None:
        row += _figure(typical[mistake.predicted][0], mistake.predicted, sounds)
    title = f"Taken for {text(mistake.predicted or 'no class')}"
    if mistake.suspect:
        title += "; it looks mislabelled"
    return f'<article><h3>{title}</h3><div class="row">{row}</div></article>'


def _figure(example: Finding, title: str, sounds: dict[Finding, str]) -> str:
    """Write an example's caption, pitch curve and player. ``sounds`` has the HTML of each example's player."""
    curve = curve_of(example)
    picture = curve_picture(curve.pitch, curve.step, example.end - example.start, _PICTURE_SIZE)
    caption = f"<figcaption><b>{text(title)}</b><br>{text(example.file)}, {clock(example.start)}</figcaption>"
    return f"<figure>{caption}{picture}{sounds[example]}</figure>"
