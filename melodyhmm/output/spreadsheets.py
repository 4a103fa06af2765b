"""Each kind of result as CSV. Programs read these columns by position, so a new one goes at the end."""

from typing import Any

from melodyhmm.output.hits import Hits
from melodyhmm.output.notes import Scales
from melodyhmm.output.patterns import Patterns, occurrence_row
from melodyhmm.output.text import as_csv
from melodyhmm.results.base import Results, columns_of
from melodyhmm.results.patterns import OCCURRENCE_COLUMNS
from melodyhmm.results.predictions import Predictions
from melodyhmm.results.relations import Relations, group_numbers

_HIT_COLUMNS = (
    "query",
    "rank",
    "file",
    "start",
    "end",
    "score",
    "match",
    "transposition",
    "tempo",
    "chance",
    "track",
    "query_start",
    "query_end",
    "title",
    "measure",
)
_NOTE_FIELDS = ("start", "end", "pitch", "played", "cents", "query_note", "bar", "beat", "tempo")
_NOTE_COLUMNS = ("query", "rank", "file", "match", "note", *_NOTE_FIELDS)


def hit_csv(hits: Hits) -> str:
    """Write a row for each hit, without its notes."""
    rows = [[getattr(hit, name) for name in _HIT_COLUMNS] for hit in hits]
    return as_csv([_HIT_COLUMNS, *rows])


def note_csv(hits: Hits) -> str:
    """Write a row for each note of each hit."""
    rows = []
    for hit in hits:
        about_hit = (hit.query, hit.rank, hit.file, hit.match)
        for number, note in enumerate(hit.notes, 1):
            rows.append((*about_hit, number, *(getattr(note, name) for name in _NOTE_FIELDS)))
    return as_csv([_NOTE_COLUMNS, *rows])


def item_csv(results: Results[Any]) -> str:
    """Write a row for each segment, note or other item, with the columns that its JSON has."""
    rows = [list(item.to_dict().values()) for item in results]
    return as_csv([columns_of(results), *rows])


def scale_csv(scales: Scales) -> str:
    """Write a row for each degree of each scale."""
    rows = []
    for scale in scales:
        for degree in scale.degrees:
            rows.append((scale.file, scale.tuning, scale.a4, scale.tonic, degree.cents, degree.share, degree.spread))
    return as_csv([("file", "tuning", "a4", "tonic", "cents", "share", "spread"), *rows])


def pattern_csv(patterns: Patterns) -> str:
    """Write a row for each occurrence of each pattern."""
    rows = []
    for pattern in patterns:
        for occurrence in pattern.occurrences:
            rows.append(list(occurrence_row(pattern, occurrence).values()))
    return as_csv([("rank", "score", *OCCURRENCE_COLUMNS), *rows])


def prediction_csv(predictions: Predictions) -> str:
    """Write a row for each clip, with a column for the score of each class. There must be at least one clip."""
    header = ("file", "label", *predictions[0].scores, "match")
    rows = [(clip.file, clip.label, *clip.scores.values(), clip.match) for clip in predictions]
    return as_csv([header, *rows])


def relation_csv(relations: Relations) -> str:
    """Write the matrix of similarities, with each tune's name and the number of its group before its row."""
    groups = group_numbers(relations)
    rows = [
        (tune, groups.get(tune), *similarities)
        for tune, similarities in zip(relations.tunes, relations.similarities.tolist(), strict=True)
    ]
    return as_csv([("tune", "group", *relations.tunes), *rows])
