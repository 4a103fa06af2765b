"""What labelling returns, and each value of ``format=`` for it."""

from collections.abc import Callable, Iterable, Iterator

from melodyhmm.errors import FileError
from melodyhmm.output.annotations import Region, Sheet
from melodyhmm.output.notebook import MOST_ROWS, Line, table_with_sound
from melodyhmm.output.page import colour, curve_picture, page, players, text
from melodyhmm.output.text import as_csv, as_json, as_table, clock
from melodyhmm.results.base import Results, public_names
from melodyhmm.results.segments import Segment, Sketch

_LINE_SECONDS, _SEGMENTS_A_LINE, _LONGEST_LINE_SECONDS = 12.0, 8, 120.0  # a line is longer if the segments are


class Segments(Results[Segment]):
    """In order of file and time, and never overlapping.

    ``skipped`` has the ``file`` and ``reason`` of each unusable file.
    """

    _name, _columns = "segments", public_names(Segment)

    def __init__(
        self,
        segments: Iterable[Segment] = (),
        skipped: Iterable[FileError] = (),
        lengths: dict[str, float] | None = None,
    ) -> None:
        super().__init__(segments, skipped)
        self._lengths, self._sketches = lengths or {}, dict[str, Sketch]()

    def _sheet(self) -> Sheet:
        return Sheet(
            "labels", [Region(s.file, s.start, s.end, s.label, s.probability, "all") for s in self], self._lengths
        )

    def _repr_html_(self) -> str:
        return table_with_sound([Line(s.to_dict(), s._source, s.start, s.end) for s in self[:MOST_ROWS]], len(self))


def _table(segments: Segments) -> str:
    rows = [(clock(s.start), clock(s.end), s.label, f"{s.probability:.2f}", s.file) for s in segments]
    return as_table(("start", "end", "label", "probability", "file"), rows, left=(2, 4)) if rows else "no segments\n"


def _lines(sketch: Sketch, segments: list[Segment], colours: dict[str, str]) -> Iterator[str]:
    """The recording a line at a time, with a player for each segment that starts there.

    Lines with none are left out.
    """
    lengths = sorted(segment.end - segment.start for segment in segments)
    seconds = max(_LINE_SECONDS, min(round(_SEGMENTS_A_LINE * lengths[len(lengths) // 2]), _LONGEST_LINE_SECONDS))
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
    "csv": lambda segments: as_csv([segments._columns, *(list(s.to_dict().values()) for s in segments)]),
    "html": _page,
}
