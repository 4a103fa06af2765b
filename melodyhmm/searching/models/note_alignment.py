"""Note-by-note alignment, for collections whose notes are known. Key and tempo may drift, and notes may be wrong, added
or left out. It costs one step a note, not one a frame, which is what makes large MIDI collections quick to search.

It follows no paper; ``align.drift.definition`` gives its equation.
"""

from dataclasses import dataclass

from melodyhmm.align.notes import HEARD, WRITTEN, Accuracy
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.errors import InputError, require_number
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.rerank.singing import Singing, SingingReranker
from melodyhmm.searching.retrieve.notes import NoteScan, RunIndex
from melodyhmm.searching.stages import Pipeline, Retriever

_VERIFIER_ALONE = Singing(verifier=1, contour=0, phrase_start=0, tempo=0)


@dataclass(kw_only=True)
class NoteAlignment(StagedModel):
    """Cutting a sung query into notes makes errors, so a ``verifier`` scores its candidates again, frame by frame."""

    written: Accuracy = WRITTEN
    heard: Accuracy = HEARD
    shortlist: int = 40  # candidates for the verifier, beyond the hits asked for
    steps_heard: int = 24  # in an octave; with fewer, written pitches are rounded to them
    first_pass: RunIndex | None = None
    retriever: Retriever | None = None  # in place of the scan that those five settle; it must give notes
    verifier: TempoMatcher | None = None
    singing: Singing | None = None  # without it, a sung query's score is the mean of the alignment's and the verifier's

    def __post_init__(self) -> None:
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        require_number("model.steps_heard", self.steps_heard, 1, 120, whole=True)
        if not isinstance(self.first_pass, RunIndex | None):
            raise InputError(f"model.first_pass must be null or have a RunIndex as its _target_: {self.first_pass!r}")

    def pipeline(self, midi: bool) -> Pipeline:
        reranker = SingingReranker(self.verifier, self.singing or _VERIFIER_ALONE) if self.verifier else None
        scan = NoteScan(self.written, self.heard, self.shortlist, self.steps_heard, first_pass=self.first_pass)
        return Pipeline(self.retriever or scan, None, reranker, self.chance)
