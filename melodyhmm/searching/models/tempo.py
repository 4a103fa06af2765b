"""``model=tempo``: each note is scored against the salience of its pitch, under a hidden tempo.

After Shalev-Shwartz, Dubnov, Friedman and Singer, "Robust Temporal and Spectral Modeling for Query By Melody".
``align.tempo`` builds the tempo models of its section 3.1, and ``align.chain`` is the algorithm of its figure 2. The
spectral models of section 3.2 are ``features.trackers.harmonic``.
"""

from dataclasses import dataclass

from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.salience import CHANNELS, LEAD
from melodyhmm.features.trackers.voices.tracker import VoicesSalience
from melodyhmm.melody import Melody
from melodyhmm.searching.align.aligner import TempoAligner
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.retrieve.prefilter import Prefilter
from melodyhmm.searching.retrieve.tempo import TempoScan
from melodyhmm.searching.stages import Pipeline, Reranker, Retriever


@dataclass(kw_only=True)
class TempoModel(StagedModel, TempoMatcher):
    """With a tracker that hears every voice, both channels are scanned, and the reranker gives the final score."""

    shortlist: int = 40  # candidates of each channel that are aligned, beyond the hits asked for
    surroundings: float = 0.6  # the share of the scores around a candidate that it loses in the reranker's shortlist
    prefilter: Prefilter | None = None
    retriever: Retriever | None = None  # in place of the scan that those three settle
    reranker: Reranker | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("model.surroundings", self.surroundings, 0, 1)
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        for name, kind in (("prefilter", Prefilter), ("retriever", Retriever), ("reranker", Reranker)):
            if not isinstance(stage := vars(self)[name], kind | None):
                raise InputError(f"model.{name} must be null or have a {kind.__name__} as its _target_, not {stage!r}")

    def pipeline(self, midi: bool) -> Pipeline:
        reranker, null_model, channels, surroundings = self.reranker, self.chance, (LEAD,), 0.0
        if isinstance(reranker, LearnedReranker) and (midi or not self._has_learned_scores):
            reranker = None
        elif isinstance(reranker, LearnedReranker):
            null_model, channels, surroundings = reranker.chance, CHANNELS, self.surroundings  # type: ignore[assignment]
        scan = TempoScan(self, channels, self.shortlist, surroundings, self.prefilter)
        return Pipeline(self.retriever or scan, TempoAligner(self), reranker, null_model)

    def check(self, melody: Melody) -> None:
        if not self.all_keys and not len(self.chain(melody, chroma=False).shifts):
            raise InputError("in its written key the melody lies outside A0 to A7; try model.all_keys=true")

    @property
    def scores_by_rarity(self) -> bool:
        return self._has_learned_scores

    @property
    def _has_learned_scores(self) -> bool:
        """The learned reranker knows only audio in two channels."""
        return isinstance(self.reranker, LearnedReranker) and isinstance(self.tracker, VoicesSalience)
