"""Search annotated sets for their queries, and label each candidate as right or wrong, for the reranker's fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.evaluation.judging import NEAR_OVERLAP, RIGHT_OVERLAP, Place
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.network import log_odds
from melodyhmm.spans import Span
from melodyhmm.store.recordings import Recording
from scripts.fitting.searcher import TrialSearcher
from scripts.fitting.sources import Source, as_remembered

# A right candidate is labelled with the number of its answer, and any other with one of these.
WRONG = -1
NEITHER = -2  # it is near an answer, or on one that is not required
EMPTY = -3  # it is in a recording without any music

_HARDEST_KEPT = 100  # candidates of a trial: the right ones, and then those that the network likes best
_SECONDS_OF_EACH_SET = 600  # among the unrelated music that a query is also searched in


@dataclass
class RankingTrial:
    """The candidates of one query, from the set of that name and group."""

    set: str
    group: str
    features: NDArray  # [candidates, features]
    odds: NDArray  # [candidates]: the network's log odds
    answers: NDArray  # [candidates]: which right answer each is, or WRONG, NEITHER or EMPTY
    groups: NDArray  # [candidates]: the group of each one's recording

    def add_empty(self, features: NDArray) -> None:
        """Add candidates from a recording without music. Only their features are used."""
        count = len(features)
        self.features = np.concatenate((self.features, features))
        self.odds = np.append(self.odds, np.zeros(count))
        self.answers = np.append(self.answers, np.full(count, EMPTY))
        self.groups = np.append(self.groups, np.full(count, ""))


def ranking_trials(
    sources: list[Source], real: list[Recording], no_music: list[Recording], searcher: TrialSearcher
) -> Iterator[RankingTrial]:
    """Search for every query of the sets of audio, and for a remembered form of each plain written one.

    A query is searched in its own set, whose wrong candidates are the hardest, and in the ``real`` music and a sample
    of the unrelated sets. It also gets its best candidates in each recording with ``no_music``.
    """
    rng = np.random.default_rng(0)
    sources = [source for source in sources if not source.is_midi]
    group_of_file = {recording.name: source.group for source in sources for recording in source.recordings}
    for source in sources:
        plain = [melody for melody in source.melodies if Path(melody.name).parent.name == "queries"]
        melodies = source.melodies + [as_remembered(melody, rng) for melody in plain if not melody.heard]
        unrelated: list[Recording] = []
        for other in sources:
            if other.group != source.group:
                unrelated += _sample_of(other, rng)
        collections = [recordings for recordings in (source.recordings, unrelated + real) if recordings]
        searches = [searcher.examine(melodies, recordings) for recordings in collections]
        empty_searches = [searcher.examine(melodies, [recording], shortlist=1) for recording in no_music]

        for melody, *results in zip(melodies, *searches, strict=True):
            stretches = []
            for recordings, (candidates, _) in zip(collections, results, strict=True):
                stretches += _stretches_of(candidates, recordings)
            features = np.concatenate([evidence.features for _, evidence in results])
            odds = np.concatenate([log_odds(evidence.strips, evidence.counts) for _, evidence in results])
            answers = np.array([_label(*stretch, source.truth[melody.name]) for stretch in stretches])
            groups = np.array([group_of_file.get(file, "") for file, _, _ in stretches])
            kept = np.lexsort((-odds, answers < 0))[:_HARDEST_KEPT]
            trial = RankingTrial(source.name, source.group, features[kept], odds[kept], answers[kept], groups[kept])
            for search in empty_searches:
                _, evidence = next(search)
                trial.add_empty(evidence.features)
            yield trial


def _sample_of(source: Source, rng: Generator) -> list[Recording]:
    """Draw about ``_SECONDS_OF_EACH_SET`` of a set's recordings."""
    share = _SECONDS_OF_EACH_SET / sum(recording.seconds for recording in source.recordings)
    return [recording for recording in source.recordings if rng.random() < share]


def _stretches_of(candidates: Candidates, recordings: list[Recording]) -> list[tuple[str, float, float]]:
    """Give each candidate's file, start and end."""
    files = [recordings[part].name for part in candidates.part.tolist()]
    return list(zip(files, candidates.start.tolist(), candidates.end.tolist(), strict=True))


def _label(file: str, start: float, end: float, truth: list[Place]) -> int:
    """Give the number of the first required answer that a stretch finds, or else ``NEITHER`` or ``WRONG``."""
    overlaps = [place.share_with(Span(file, start, end)) for place in truth]
    for number, place in enumerate(truth):
        if place.required and overlaps[number] >= RIGHT_OVERLAP:
            return number
    return NEITHER if max(overlaps) >= NEAR_OVERLAP else WRONG
