"""Labelled recordings as one HTML page. Each is drawn a line at a time, as a score is, with players under each line."""

from collections.abc import Iterator
from statistics import median_high

from melodyhmm.output.curves import Box, colour, curve_picture
from melodyhmm.output.page import page, players, text
from melodyhmm.output.segments import Segments
from melodyhmm.output.text import clock
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import PitchCurve
from melodyhmm.results.segments import Segment

_SEGMENTS_A_LINE = 8  # a line lasts as long as this many segments of median length, within the next two limits
_SHORTEST_LINE_SECONDS = 12.0
_LONGEST_LINE_SECONDS = 120.0
_PICTURE_SIZE = (830, 170)  # pixels


def segment_page(segments: Segments) -> str:
    """Write the page. The segments' context must have the pitch curve of each recording."""
    labels = sorted({segment.label for segment in segments})
    colours = {label: colour(number) for number, label in enumerate(labels)}
    curves = context_of(segments).curves
    by_file: dict[str, list[Segment]] = {file: [] for file in curves}
    for segment in segments:
        by_file[segment.file].append(segment)
    body = []
    for file, found in by_file.items():
        body.append(f"<h2>{text(file)}</h2>")
        body += _lines(curves[file], found, colours) if found else ["<p>No segments.</p>"]
    return page(body, segments.skipped)


def _lines(curve: PitchCurve, segments: list[Segment], colours: dict[str, str]) -> Iterator[str]:
    """Draw each line of a recording that has segments, with a player for each segment that starts in it."""
    seconds = _line_seconds(segments)
    sounds = dict(zip(segments, players(segments), strict=True))
    for line, shown in _by_line(segments, seconds).items():
        start = line * seconds
        end = start + seconds
        pitch = curve.pitch[round(start / curve.step) : round(end / curve.step)]
        boxes = [Box(each.start - start, each.end - start, each.label, colours[each.label]) for each in shown]
        picture = curve_picture(pitch, curve.step, seconds, _PICTURE_SIZE, boxes)
        figures = "".join(_figure(each, colours[each.label], sounds[each]) for each in shown if each.start >= start)
        yield f'<article><h3>{clock(start)} to {clock(end)}</h3>{picture}<div class="row">{figures}</div></article>'


def _line_seconds(segments: list[Segment]) -> float:
    """Choose the length of a line, so that it holds a handful of these segments."""
    usual = median_high(segment.end - segment.start for segment in segments)
    return max(_SHORTEST_LINE_SECONDS, min(round(_SEGMENTS_A_LINE * usual), _LONGEST_LINE_SECONDS))


def _by_line(segments: list[Segment], seconds: float) -> dict[int, list[Segment]]:
    """List the segments that reach into each line of so many ``seconds``, by the line's number from 0."""
    lines: dict[int, list[Segment]] = {}
    for segment in segments:
        first = int(segment.start // seconds)
        last = int((segment.end - 1e-3) // seconds)  # one that ends with a line does not reach into the next
        for line in range(first, last + 1):
            lines.setdefault(line, []).append(segment)
    return lines


def _figure(segment: Segment, border: str, sound: str) -> str:
    """Write a segment's caption and its player (``sound``, as HTML), with a border in the colour ``border``."""
    caption = f"<b>{text(segment.label)}</b> {clock(segment.start)} · {segment.probability:.2f}"
    return f'<figure style="border-color:{border}"><figcaption>{caption}</figcaption>{sound}</figure>'
