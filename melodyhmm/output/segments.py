"""Segments in each value of ``format=``."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, fields

from melodyhmm.errors import printable
from melodyhmm.output.page import colour, curve_picture, page, players, text
from melodyhmm.output.text import as_csv, as_json, as_table, clock
from melodyhmm.results.segments import Segment, Segments, Sketch

_LINE_SECONDS, _SEGMENTS_A_LINE = 12.0, 8  # a line is longer if the segments are


def _table(segments: Segments) -> str:
    rows = [(clock(s.start), clock(s.end), s.label, f"{s.probability:.2f}", s.file) for s in segments]
    return as_table(("start", "end", "label", "probability", "file"), rows, left=(2, 4)) if rows else "no segments\n"


def _labels(segments: Segments) -> str:
    """Audacity's. Those of one recording can be corrected, and given to ``train``."""
    several = len({segment.file for segment in segments}) > 1
    return "".join(f"{s.start:.3f}\t{s.end:.3f}\t{printable(s.label + f' in {s.file}' * several)}\n" for s in segments)


def _lines(sketch: Sketch, segments: list[Segment], colours: dict[str, str]) -> Iterator[str]:
    """The recording a line at a time, with a player for each segment that starts there.

    Lines with none are left out.
    """
    lengths = sorted(segment.end - segment.start for segment in segments)
    seconds = max(_LINE_SECONDS, round(_SEGMENTS_A_LINE * lengths[len(lengths) // 2]))
    sounds = dict(zip(segments, players(sketch.source, [(s.start, s.end) for s in segments]), strict=True))
    by_line: dict[int, list[Segment]] = {}
    for segment in segments:
        for line in range(int(segment.start // seconds), int((segment.end - 1e-3) // seconds) + 1):
            by_line.setdefault(line, []).append(segment)
    for line, shown in by_line.items():
        origin = line * seconds
        pitch = sketch.pitch[round(origin / sketch.step) : round((origin + seconds) / sketch.step)]
        boxes = [(s.start - origin, s.end - origin, s.label, colours[s.label]) for s in shown]
        figures = (
            f'<figure style="border-color:{colours[s.label]}"><figcaption><b>{text(s.label)}</b> {clock(s.start)}'
            f" · {s.probability:.2f}</figcaption>{sounds[s]}</figure>"
            for s in shown
            if s.start >= origin
        )
        picture = curve_picture(pitch, sketch.step, seconds, (830, 170), boxes)
        title = f"<h3>{clock(origin)} to {clock(origin + seconds)}</h3>"
        yield f'<article>{title}{picture}<div class="row">{"".join(figures)}</div></article>'


def _page(segments: Segments) -> str:
    colours = {label: colour(at) for at, label in enumerate(sorted({segment.label for segment in segments}))}
    by_file, body = {file: list[Segment]() for file in segments._sketches}, []
    for segment in segments:
        by_file[segment.file].append(segment)
    for file, found in by_file.items():
        body += [
            f"<h2>{text(file)}</h2>",
            *(_lines(segments._sketches[file], found, colours) if found else ["<p>No segments.</p>"]),
        ]
    return page(body, segments.skipped)


SEGMENT_WRITERS: dict[str, Callable[[Segments], str]] = {
    "table": _table,
    "json": lambda segments: as_json(segments.to_dict()),
    "csv": lambda segments: as_csv([[field.name for field in fields(Segment)], *map(astuple, segments)]),
    "audacity": _labels,
    "html": _page,
}
