"""Each kind of result as a table for the terminal."""

import numpy as np

from melodyhmm.errors import printable
from melodyhmm.io.typed import name_pitch
from melodyhmm.output.hits import Hit, Hits, batch_summary, by_query, place_in_file
from melodyhmm.output.notes import Contours, Scales, Transcription, by_file
from melodyhmm.output.patterns import Patterns, pattern_heading
from melodyhmm.output.segments import Segments
from melodyhmm.output.text import as_table, clock
from melodyhmm.results.base import context_of
from melodyhmm.results.notes import Scale
from melodyhmm.results.patterns import Pattern, PatternOccurrence
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.results.relations import Relations, group_numbers

_MOST_OCCURRENCES = 6  # the most occurrences that are listed for each pattern
_VERDICTS = {True: "yes", False: "no", None: "unknown"}


def hit_table(hits: Hits) -> str:
    """Write a heading and a table for each query, and then for a batch how many matches chance would give."""
    melodies = context_of(hits).melodies
    sections = []
    for query, found in by_query(hits).items():
        section = _query_heading(hits, query, found)
        if found:
            query_seconds = melodies[query].seconds if query in melodies else 0.0
            section += _table_of_one_query(found, _is_found_in_parts(found, query_seconds))
        sections.append(section)
    if summary := batch_summary(hits):
        sections.append(f"{summary}\n")
    return "\n".join(sections)


def _query_heading(hits: Hits, query: str, found: list[Hit]) -> str:
    """Write the lines above one query's hits: its name, what was taken for its notes, and whether it has a match."""
    lines = [printable(query)]
    if query in hits.heard:
        lines.append(f"heard: {hits.heard[query]}")
    if query in hits.query_tracks:
        lines.append(f"taken from {hits.query_tracks[query]}; query_track= chooses another")
    if not any(hit.match for hit in found):
        lines.append("no match; chance can explain these nearest places" if found else "no match")
    return "".join(f"{line}\n" for line in lines)


def _is_found_in_parts(found: list[Hit], query_seconds: float) -> bool:
    """Check whether the first hit or any match covers less than half of the query."""
    covered = [(hit.query_end or 0) - (hit.query_start or 0) for hit in found if hit.match or hit.rank == 1]
    return any(seconds < query_seconds / 2 for seconds in covered)


def _table_of_one_query(found: list[Hit], shows_parts: bool) -> str:
    """Write a row for each hit. If ``shows_parts``, a column says which stretch of the query was found."""
    rows = [_hit_cells(hit, shows_parts) for hit in found]
    header = list(rows[0])
    text_columns = (header.index("match"), header.index("file"))
    return as_table(header, [list(row.values()) for row in rows], left=text_columns)


def _hit_cells(hit: Hit, shows_parts: bool) -> dict[str, object]:
    """Return the cells of a hit's row, by the headings of their columns."""
    cells: dict[str, object] = {
        "rank": hit.rank,
        "match": _VERDICTS[hit.match],
        "score": f"{hit.score:.2f}",
        "start": clock(hit.start),
        "end": clock(hit.end),
        # Adding zero turns -0.0 into 0.0.
        "key": None if hit.transposition is None else f"{round(hit.transposition, 1) + 0.0:+g}",
        "tempo": None if hit.tempo is None else f"{hit.tempo:.2f}",
    }
    if shows_parts:
        cells["of the query"] = f"{clock(hit.query_start or 0)}-{clock(hit.query_end or 0)}"
    place = place_in_file(hit)
    cells["file"] = f"{hit.file} ({place})" if place else hit.file
    return cells


def segment_table(segments: Segments) -> str:
    """Write a row for each segment."""
    if not segments:
        return "no segments\n"
    rows = [
        (clock(segment.start), clock(segment.end), segment.label, f"{segment.probability:.2f}", segment.file)
        for segment in segments
    ]
    return as_table(("start", "end", "label", "probability", "file"), rows, left=(2, 4))


def transcription_table(transcription: Transcription) -> str:
    """Write a heading for each recording, and a row for each of its notes."""
    sections = []
    for file, notes in by_file(transcription).items():
        if not notes:
            sections.append(f"{printable(file)}: no notes\n")
            continue
        rows = [
            (
                f"{note.start:.2f}",
                f"{note.end:.2f}",
                name_pitch(note.pitch),
                f"{note.pitch:.2f}",
                f"{note.probability:.2f}",
            )
            for note in notes
        ]
        heading = f"{printable(file)}: tuned {transcription.tunings[file]:+} cents from A4 = 440 Hz\n"
        sections.append(heading + as_table(("start", "end", "note", "pitch", "probability"), rows, left=(2,)))
    return "\n".join(sections)


def scale_table(scales: Scales) -> str:
    """Write a heading for each scale, and a row for each of its degrees."""
    return "\n".join(f"{scale_heading(scale)}\n{degree_table(scale)}" for scale in scales) or "no notes\n"


def scale_heading(scale: Scale) -> str:
    """Say whose scale it is, with its tuning and its tonic."""
    if scale.file is None or scale.tonic is None:
        return "all recordings, each from its own tonic"
    return (
        f"{printable(scale.file)}: tuned {scale.tuning:+} cents (A4 = {scale.a4} Hz), tonic {name_pitch(scale.tonic)}"
    )


def degree_table(scale: Scale) -> str:
    rows = [(degree.cents, f"{degree.share:.0%}", degree.spread) for degree in scale.degrees]
    return as_table(("cents", "share", "spread"), rows)


def contour_table(contours: Contours) -> str:
    """Write a row for each note or segment."""
    if not contours:
        return "nothing to measure\n"
    header = ("start", "end", "label", "range", "slope", "vibrato Hz", "± cents", "file")
    rows = []
    for each in contours:
        measures = (each.range, each.slope, each.vibrato_rate, each.vibrato_extent)
        rows.append((f"{each.start:.2f}", f"{each.end:.2f}", each.label, *measures, each.file))
    return as_table(header, rows, left=(2, 7))


def pattern_table(patterns: Patterns) -> str:
    """Write a heading for each pattern, and a table of its first occurrences."""
    if not patterns:
        return "no pattern; chance can explain all that comes again\n"
    return "\n".join(_table_of_one_pattern(pattern) for pattern in patterns)


def _table_of_one_pattern(pattern: Pattern) -> str:
    rows = [
        (clock(place.start), clock(place.end), f"{place.transposition:+g}", _file_and_track(place))
        for place in pattern.occurrences[:_MOST_OCCURRENCES]
    ]
    text = pattern_heading(pattern) + "\n" + as_table(("start", "end", "key", "file"), rows, left=(3,))
    if left_out := len(pattern.occurrences) - len(rows):
        text += f"and {left_out} more, which format=csv lists\n"
    return text


def _file_and_track(occurrence: PatternOccurrence) -> str:
    """Name an occurrence's file, with its title and its track in brackets if it has them."""
    within = []
    if occurrence.title:
        within.append(occurrence.title)
    if occurrence.track:
        within.append(f"track {occurrence.track}")
    return f"{occurrence.file} ({', '.join(within)})" if within else occurrence.file


def prediction_table(predictions: Predictions) -> str:
    """Write a row for each clip, with its class and how far that leads the next best."""
    rows = [(clip.label or "(none fits)", _VERDICTS[clip.match], *_runner_up(clip), clip.file) for clip in predictions]
    return as_table(("label", "match", "runner-up", "lead", "file"), rows, left=(0, 1, 2, 4))


def _runner_up(prediction: Prediction) -> tuple[str | None, str | None]:
    """Return a clip's second best class, and the best one's lead over it. Both are ``None`` if there is no second."""
    ranked = sorted(((score, label) for label, score in prediction.scores.items() if score is not None), reverse=True)
    if len(ranked) < 2:
        return None, None
    (best_score, _), (second_score, second_label) = ranked[:2]
    return second_label, f"{best_score - second_score:.1f}"


def relation_table(relations: Relations) -> str:
    """Write a row for each tune, with its nearest neighbour. The groups come first, and then the tunes in none."""
    groups = group_numbers(relations)
    tunes = relations.tunes
    in_order = sorted(range(len(tunes)), key=lambda number: groups.get(tunes[number], len(tunes)))
    rows = []
    for number in in_order:
        to_others = relations.similarities[number].copy()
        to_others[number] = -np.inf
        nearest = to_others.argmax()
        rows.append((groups.get(tunes[number]), tunes[number], f"{to_others[nearest]:.2f}", tunes[nearest]))
    return as_table(("group", "tune", "similarity", "to its nearest"), rows, left=(1, 3))
