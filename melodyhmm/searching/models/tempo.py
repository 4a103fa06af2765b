"""Define ``model=tempo``, which scores each note against the salience of its pitch, under a hidden tempo.

It follows Shalev-Shwartz, Dubnov, Friedman and Singer, "Robust Temporal and Spectral Modeling for Query By Melody".
``align.tempo`` builds the tempo models of its section 3.1, and ``align.chain`` is the algorithm of its figure 2. The
spectral models of section 3.2 are ``features.trackers.harmonic``.

*Salience* says how strongly each pitch is heard in each frame. It has up to two *channels*: the leading voice
(``LEAD``), and all voices (``VOICES``).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from melodyhmm.align.tempo import Ornaments, TempoMatcher
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.salience import LEAD, VOICES
from melodyhmm.melody import Melody
from melodyhmm.searching.align.aligner import TempoAligner
from melodyhmm.searching.models.base import StagedModel, listed_rerankers, require_target
from melodyhmm.searching.retrieve.prefilter import Prefilter
from melodyhmm.searching.retrieve.tempo import TempoScan
from melodyhmm.searching.stages import Pipeline, Reranker, Retriever, channels_of

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class TempoModel(StagedModel, TempoMatcher):
    """The model that scans salience for a melody, aligns the best candidates note by note, and reranks them.

    The rerankers decide which channels are scanned. Without any, only the lead is.

    Attributes:
        shortlist: how many candidates of each channel are aligned, beyond the hits asked for.
        surroundings: when the shortlist is chosen, this share of the mean score around a candidate is taken off its
            own. It applies only where the inner voices are scanned too.
        prefilter: a cheaper pass before the scan, in large collections.
        retriever: replaces the default scan, which the three settings above configure.
        reranker: gives the aligned candidates new scores.
        extra_reranker: a reranker, or a list of them, to run after that one.
    """

    shortlist: int = 10
    surroundings: float = 0.7
    prefilter: Prefilter | None = None
    retriever: Retriever | None = None
    reranker: Reranker | None = None
    extra_reranker: Reranker | Sequence[Reranker] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("model.surroundings", self.surroundings, 0, 1)
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        require_target("ornaments", self.ornaments, Ornaments)
        require_target("prefilter", self.prefilter, Prefilter)
        require_target("retriever", self.retriever, Retriever)
        require_target("reranker", self.reranker, Reranker)
        listed_rerankers(self.extra_reranker)
        self._warn_of_lost_voices()

    def pipeline(self, midi: bool) -> Pipeline:
        reranker = self.reranker if self.reranker and self.reranker.works_on(self.tracker, midi) else None
        extras = tuple(each for each in listed_rerankers(self.extra_reranker) if each.works_on(self.tracker, midi))
        retriever = self.retriever or self._scan_for([reranker, *extras] if reranker else extras, midi)
        return Pipeline(retriever, TempoAligner(self), reranker, self.chance, extras)

    def check(self, melody: Melody) -> None:
        """Raise ``InputError`` if only the written key is tried, and in that key the melody is out of range."""
        if not self.all_keys and not len(self.chain(melody, chroma=False).shifts):
            raise InputError("in its written key the melody lies outside A0 to A7; try model.all_keys=true")

    @property
    def scores_by_rarity(self) -> bool:
        """Whether audio and MIDI end with different null models, which means that their raw scores do not compare."""
        for_audio = self.pipeline(midi=False)
        for_midi = self.pipeline(midi=True)
        return for_audio.final_null_model is not for_midi.final_null_model

    def _scan_for(self, rerankers: Sequence[Reranker], midi: bool) -> TempoScan:
        """Build the default retriever. It scans the channels that the files have and that some reranker asks for.

        If there are none, it scans the lead.
        """
        wanted = {channel for reranker in rerankers for channel in reranker.channels}
        channels = tuple(channel for channel in channels_of(self.tracker, midi) if channel in wanted) or (LEAD,)
        surroundings = 0.0 if channels == (LEAD,) else self.surroundings
        return TempoScan(self, channels, self.shortlist, surroundings, self.prefilter)

    def _warn_of_lost_voices(self) -> None:
        """Warn if the inner voices go unsearched only because the reranker does not say which channels it needs.

        Whoever puts such a reranker in the place of the default one seldom means to lose them. They cannot simply be
        scanned all the same: ranked by the aligner's scores, they take the mean average precision of accompanied
        singing from 0.9 to under 0.7, and one search in nine of unrelated music gets a false match.
        """
        if self.reranker is None or self.retriever is not None or VOICES not in channels_of(self.tracker, midi=False):
            return
        if not any(reranker.channels for reranker in (self.reranker, *listed_rerankers(self.extra_reranker))):
            logger.warning(
                "%s takes the place of the learned reranker, so inner voices are not searched. To keep both, give it "
                "as extra_reranker and not as reranker. If the lead alone is meant, give it channels = ('lead',)",
                type(self.reranker).__name__,
            )
