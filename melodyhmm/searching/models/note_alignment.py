"""Define ``model=note_alignment``, which aligns a melody note by note with files whose notes are known.

Key and tempo may drift, and notes may be wrong, added or left out. The alignment takes one step for each note, and not
one for each frame, which is what makes large MIDI collections quick to search. It follows no paper;
``align.drift.definition`` gives its equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from melodyhmm.align.notes import HEARD, WRITTEN, Accuracy
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.errors import require_number
from melodyhmm.searching.models.base import StagedModel, listed_rerankers, require_target
from melodyhmm.searching.rerank.singing import Singing, SingingReranker
from melodyhmm.searching.retrieve.notes import NoteScan, RunIndex
from melodyhmm.searching.stages import Pipeline, Reranker, Retriever

_VERIFIER_ALONE = Singing(verifier=1, contour=0, phrase_start=0, tempo=0)


@dataclass(kw_only=True)
class NoteAlignment(StagedModel):
    """The model that aligns a melody's notes with those of each part (a recording, or a track of a written piece).

    Attributes:
        written: the costs of errors of pitch, length and tempo, for a written query.
        heard: the same, for a query that was heard in a recording.
        shortlist: how many candidates are reranked, beyond the hits asked for.
        steps_heard: the steps in an octave. With fewer than 24, written pitches are rounded to them.
        first_pass: an index of short sequences of notes, which chooses the places to align in large collections.
        retriever: replaces the default scan, which the five settings above configure. Its candidates must have their
            notes.
        verifier: scores a sung query's candidates again, frame by frame, since cutting it into notes makes errors.
        singing: the weights of a sung query's score. Without them, that is the mean of the alignment's score and the
            verifier's.
        extra_reranker: a reranker, or a list of them, to run last.
    """

    written: Accuracy = WRITTEN
    heard: Accuracy = HEARD
    shortlist: int = 40
    steps_heard: int = 24
    first_pass: RunIndex | None = None
    retriever: Retriever | None = None
    verifier: TempoMatcher | None = None
    singing: Singing | None = None
    extra_reranker: Reranker | Sequence[Reranker] | None = None

    def __post_init__(self) -> None:
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        require_number("model.steps_heard", self.steps_heard, 1, 120, whole=True)
        require_target("first_pass", self.first_pass, RunIndex)
        listed_rerankers(self.extra_reranker)

    def pipeline(self, midi: bool) -> Pipeline:
        """Return the scan and the rerankers. No aligner is needed, as the scan's candidates have their notes."""
        scan = NoteScan(self.written, self.heard, self.shortlist, self.steps_heard, first_pass=self.first_pass)
        reranker = SingingReranker(self.verifier, self.singing or _VERIFIER_ALONE) if self.verifier else None
        extras = tuple(each for each in listed_rerankers(self.extra_reranker) if each.works_on(self.tracker, midi))
        return Pipeline(self.retriever or scan, None, reranker, self.chance, extras)
