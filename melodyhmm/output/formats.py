"""The table of writers: how each kind of result is written in each value of ``format=``."""

from collections.abc import Callable
from typing import Any

from melodyhmm.output import figures, sheets, spreadsheets, tables
from melodyhmm.output.annotations import Sheet
from melodyhmm.output.hits import Hits
from melodyhmm.output.note_files import midi_file, pitch_track
from melodyhmm.output.note_page import note_page
from melodyhmm.output.notes import Contours, Scales, Transcription
from melodyhmm.output.pattern_page import pattern_page
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segment_page import segment_page
from melodyhmm.output.segments import Segments
from melodyhmm.output.text import as_json
from melodyhmm.results.base import Result
from melodyhmm.results.figures import Comparison, Measurement, TrainingSummary
from melodyhmm.results.predictions import Predictions
from melodyhmm.results.relations import Relations


def _json(result: Result) -> str:
    return as_json(result.to_dict())


def _hit_page(hits: Hits) -> str:
    from melodyhmm.output.hit_page import hit_page  # it needs matplotlib, which is slow to import

    return hit_page(hits)


def _scale_page(scales: Scales) -> str:
    from melodyhmm.output.scale_page import scale_page  # likewise

    return scale_page(scales)


# Each writer takes the result and gives text, or bytes for MIDI. The one named "sheet" gives annotations instead, which
# `annotations.EDITORS` then write for Audacity, Sonic Visualiser, Praat or ELAN. `cli/usage.py` lists each
# command's formats again, because it must not import torch; a test holds the two equal.
WRITERS: dict[type[Result], dict[str, Callable[[Any], Any]]] = {
    Hits: {
        "table": tables.hit_table,
        "json": _json,
        "csv": spreadsheets.hit_csv,
        "notes": spreadsheets.note_csv,
        "html": _hit_page,
        "sheet": sheets.hit_sheet,
    },
    Segments: {
        "table": tables.segment_table,
        "json": _json,
        "csv": spreadsheets.item_csv,
        "html": segment_page,
        "sheet": sheets.segment_sheet,
    },
    Patterns: {
        "table": tables.pattern_table,
        "json": _json,
        "csv": spreadsheets.pattern_csv,
        "html": pattern_page,
        "sheet": sheets.pattern_sheet,
    },
    Transcription: {
        "table": tables.transcription_table,
        "json": _json,
        "csv": spreadsheets.item_csv,
        "html": note_page,
        "sheet": sheets.note_sheet,
        "midi": midi_file,
        "f0": pitch_track,
    },
    Scales: {"table": tables.scale_table, "json": _json, "csv": spreadsheets.scale_csv, "html": _scale_page},
    Contours: {"table": tables.contour_table, "json": _json, "csv": spreadsheets.item_csv},
    Predictions: {"table": tables.prediction_table, "json": _json, "csv": spreadsheets.prediction_csv},
    Relations: {"table": tables.relation_table, "json": _json, "csv": spreadsheets.relation_csv},
    Measurement: {"table": figures.measurement_table, "json": _json, "csv": figures.measurement_csv},
    Comparison: {"table": figures.comparison_table, "json": _json, "csv": figures.comparison_csv},
    TrainingSummary: {"table": figures.summary_text, "json": _json, "html": figures.summary_page},
}


def write(result: Result, format: str) -> Any:
    """Write a result as text, or for MIDI as bytes, in any of its formats but those of the editors."""
    return WRITERS[type(result)][format](result)


def sheet_of(result: Result) -> Sheet:
    """Return the annotations from which the editors' files of a result are written."""
    return WRITERS[type(result)]["sheet"](result)
