"""A page that plays each example that training got wrong, beside its own class and the one that it was taken for."""

from html import escape

from melodyhmm.output.page import curve_picture, page, players, text
from melodyhmm.output.text import clock
from melodyhmm.results.examples import Example, Mistake

_MOST_MISTAKES = 200


def training_page(summary: str, typical: dict[str, list[Example]], mistakes: list[Mistake]) -> str:
    """``typical`` has a few examples of each class, and ``mistakes`` are in order of doubt."""
    shown, body = mistakes[:_MOST_MISTAKES], [f"<pre>{escape(summary)}</pre>"]
    sounds = _sounds([*(example for examples in typical.values() for example in examples), *(m.example for m in shown)])

    def figure(example: Example, title: str) -> str:
        picture = curve_picture(example.pitch, example.step, example.end - example.start, (200, 80))
        caption = f"<figcaption><b>{text(title)}</b><br>{text(example.file)}, {clock(example.start)}</figcaption>"
        return f"<figure>{caption}{picture}{sounds[example[:3]]}</figure>"

    for label, examples in typical.items():
        row = "".join(figure(example, "an example") for example in examples)
        body += [f"<h2>{text(label)}</h2>", f'<div class="row">{row}</div>']
        for mistake in (mistake for mistake in shown if mistake.label == label):
            rival = typical.get(mistake.predicted or "", [])[:1]
            row = figure(mistake.example, "this one") + figure(examples[0], label)
            row += "".join(figure(example, mistake.predicted or "") for example in rival)
            title = f"Taken for {text(mistake.predicted or 'no class')}" + "; it looks mislabelled" * mistake.suspect
            body += [f'<article><h3>{title}</h3><div class="row">{row}</div></article>']
    return page(body)


def _sounds(examples: list[Example]) -> dict[tuple, str]:
    """By file, start and end. Each file is decoded once."""
    by_file: dict[str, list[Example]] = {}
    for example in examples:
        by_file.setdefault(example.file, []).append(example)
    sounds = dict[tuple, str]()
    for alike in by_file.values():
        found = players(alike[0].source, [(e.start, e.end) for e in alike]) if alike[0].source else [""] * len(alike)
        sounds.update(zip((example[:3] for example in alike), found, strict=True))
    return sounds
