"""Convert each kind of result into a ``Sheet``: the annotations for a file of Audacity, Praat or another editor."""

from melodyhmm.io.typed import name_pitch
from melodyhmm.output.annotations import Sheet
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.output.notes import Transcription
from melodyhmm.output.patterns import Patterns, pattern_name
from melodyhmm.output.segments import Segments
from melodyhmm.results.base import context_of
from melodyhmm.spans import Annotation


def hit_sheet(hits: Hits) -> Sheet:
    """Label each hit with its query and its rank.

    A classifier's hits are different, because users correct them and train on them. Only the matches are given, in
    order of time, with the class alone as the label.
    """
    context = context_of(hits)
    if context.by_classifier:
        matches = [hit for hit in hits if hit.match]
        matches.sort(key=lambda hit: (hit.file, hit.start, hit.end, hit.query, hit.score))
        annotations = [Annotation(hit.file, hit.start, hit.end, hit.query, hit.score) for hit in matches]
        return Sheet("hits", annotations, context.lengths)
    annotations = [Annotation(hit.file, hit.start, hit.end, _hit_label(hit), hit.score) for hit in hits]
    return Sheet("hits", annotations, context.lengths, names_files=True)


def _hit_label(hit: Hit) -> str:
    label = f"{hit.query} #{hit.rank}"
    return label if hit.match else f"{label} (no match)"


def segment_sheet(segments: Segments) -> Sheet:
    """Label each segment with its class or its tune. Segments never overlap, so they all share one tier."""
    annotations = [
        Annotation(segment.file, segment.start, segment.end, segment.label, segment.probability, group="all")
        for segment in segments
    ]
    return Sheet("labels", annotations, context_of(segments).lengths)


def note_sheet(transcription: Transcription) -> Sheet:
    """Label each note with its name and its cents, as in ``E4+48c``, which is how teaching reads notes."""
    annotations = [
        Annotation(note.file, note.start, note.end, name_pitch(note.pitch), note.pitch, group="all")
        for note in transcription
    ]
    return Sheet("notes", annotations, context_of(transcription).lengths)


def pattern_sheet(patterns: Patterns) -> Sheet:
    """Label each occurrence with the name of its pattern, and keep a pattern's occurrences on one tier."""
    annotations = []
    for pattern in patterns:
        name = pattern_name(pattern.rank)
        for place in pattern.occurrences:
            annotations.append(Annotation(place.file, place.start, place.end, name, pattern.score, group=name))
    return Sheet("patterns", annotations, context_of(patterns).lengths)
