"""Holding examples out, so that networks can be judged on what they never saw.

The examples are cut into *folds*, and each network is trained without one. Every example, with the music around it, is
then heard by the network that never saw it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.learning.clips import Clip
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import FrameSpan
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.labeller import by_frame
from melodyhmm.learning.scorers import NetworkScorer, Scorer
from melodyhmm.learning.work import run_jobs
from melodyhmm.store.workspace import Workspace

Origin = tuple[str, float]  # an example's file, and its start there
_NO_FOLD = -1  # that of an example which is never held out
_LONGEST_RUN = 12  # complete labels go to a fold in runs, so that the networks hear them in their order
_FEWEST_FALSE = 0.002  # an example that is outdone by a smaller share of the other frames counts as perfect
_PIECE_FRAMES = 6000  # the most that are heard at once


@dataclass(eq=False)
class Folds:
    """A corpus's examples, cut into ``count`` folds. ``of_examples`` has the fold of each."""

    corpus: Corpus
    count: int
    of_examples: NDArray

    @classmethod
    def cut(cls, corpus: Corpus, count: int, random: np.random.Generator) -> "Folds":
        """Deal complete labels out in runs, and the other examples in turns within their class.

        A class is never held out whole, since a network cannot be asked about one that it never heard. So with a single
        fold, nothing is held out.
        """
        examples = corpus.examples
        folds = np.zeros(len(examples), int)
        in_runs = [number for number, span in enumerate(corpus.labels) if corpus.complete[span.first]]
        run = int(np.clip(len(in_runs) // (4 * count), 1, _LONGEST_RUN))
        folds[in_runs] = np.arange(len(in_runs)) // run % count

        others = random.permutation(np.setdiff1d(np.arange(len(examples)), in_runs)).tolist()
        others.sort(key=lambda number: examples[number].kind)
        folds[others] = np.arange(len(others)) % count

        class_sizes = Counter(span.kind for span in examples)
        fold_sizes = Counter((span.kind, fold) for span, fold in zip(examples, folds, strict=True))
        for number, span in enumerate(examples):
            if fold_sizes[span.kind, folds[number]] == class_sizes[span.kind]:
                folds[number] = _NO_FOLD
        return cls(corpus, count, folds)

    def of_frames(self) -> NDArray:
        """Give each frame the fold of the nearest example."""
        borders = [(before.last + after.first) // 2 for before, after in pairwise(self.corpus.examples)]
        return self.of_examples[np.searchsorted(borders, np.arange(len(self.corpus.complete)), side="right")]

    def held_out_examples(self) -> set[FrameSpan]:
        """Return the examples that some network never saw."""
        return {span for span, fold in zip(self.corpus.examples, self.of_examples, strict=True) if fold != _NO_FOLD}

    def by_origin(self) -> dict[Origin, int]:
        origins = [self.corpus.origins[span] for span in self.corpus.examples]
        return dict(zip(origins, self.of_examples.tolist(), strict=True))

    def without(self, fold: int) -> Corpus:
        """Return the corpus with a fold's examples hidden, and with them the completely labelled music around them."""
        corpus = self.corpus
        held = {span for span, own in zip(corpus.examples, self.of_examples, strict=True) if own == fold}
        hidden = (self.of_frames() == fold) & ~corpus.unknown
        hidden[corpus.music_frames :] = False
        return replace(
            corpus,
            labels=[span for span in corpus.labels if span not in held],
            clips=[span for span in corpus.clips if span not in held],
            hidden=np.flatnonzero(hidden),
        )


@dataclass(eq=False)
class HeldOut(Scorer):
    """Networks of which number k never saw fold k. As a scorer, it scores each example with that network."""

    folds: Folds
    ensemble: Ensemble

    def __post_init__(self) -> None:
        self._fold_by_origin = self.folds.by_origin()

    def can_score(self, clip: Clip) -> bool:
        return self._fold_of(clip) != _NO_FOLD and NetworkScorer(self.ensemble).can_score(clip)

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        rows: dict[int, NDArray] = {}
        for fold in {self._fold_of(clip) for clip in clips}:
            numbers = [number for number, clip in enumerate(clips) if self._fold_of(clip) == fold]
            scores = NetworkScorer(self._network_of(fold)).scores([clips[number] for number in numbers], device)
            rows.update(zip(numbers, scores, strict=True))
        return np.stack([rows[number] for number in range(len(clips))])

    def hear(self, workspace: Workspace) -> Tensor:
        """Hear the whole corpus, each frame by the network that held it out, as ``[frames, classes + 2]``."""
        corpus = self.folds.corpus
        frame_folds = torch.from_numpy(self.folds.of_frames()).clamp(min=0)
        heard = torch.zeros(len(frame_folds), corpus.classes + 2)
        jobs = [partial(_hear_whole, self._network_of(fold), corpus) for fold in range(self.folds.count)]
        for fold, own in enumerate(run_jobs("Holding out", jobs, workspace)):
            heard[frame_folds == fold] = own[frame_folds == fold]
        return heard

    def _network_of(self, fold: int) -> Ensemble:
        return replace(self.ensemble, networks=self.ensemble.networks[fold : fold + 1])

    def _fold_of(self, clip: Clip) -> int:
        """Find a clip's fold. One that is not in the corpus was seen by no network, so any will do."""
        return self._fold_by_origin.get((clip.name, clip.start), 0)


def _hear_whole(ensemble: Ensemble, corpus: Corpus, device: torch.device) -> Tensor:
    ensemble = ensemble.on(device)
    pieces = []
    for first in range(0, len(corpus.complete), _PIECE_FRAMES):
        pieces.append(ensemble.hear(corpus.values_of(first, first + _PIECE_FRAMES), [(1, 1, 0)]).cpu())
    return torch.cat(pieces)


def merits(folds: Folds, heard: Tensor) -> dict[Origin, float]:
    """Rate from 0 to 1 how well each held-out example stands out in what ``HeldOut.hear`` gave.

    A rating falls with the log of the share of other frames that seem as much like the example's class. That needs no
    threshold, and no knowledge of where the unlabelled figures are. The share is taken in the whole corpus and in the
    example's own excerpt, and the greater counts. Otherwise a network could do well by recognising the recording.
    """
    corpus = folds.corpus
    sounding = by_frame(corpus.inputs.sounding(corpus.values))
    probabilities = heard.numpy() * sounding[:, None]
    is_other = np.ones((len(heard), corpus.classes), bool)
    for kind, first, last in corpus.examples:
        is_other[first:last, kind] = False

    ratings = {}
    for span, fold in zip(corpus.examples, folds.of_examples, strict=True):
        if fold == _NO_FOLD:
            continue
        of_class = probabilities[:, span.kind]
        outdoes = of_class >= np.median(of_class[span.first : span.last])
        share = _FEWEST_FALSE
        for frames in (slice(None), _excerpt_around(corpus, span.first)):
            others = is_other[frames, span.kind]
            share = max(share, outdoes[frames][others].sum() / max(1, others.sum()))
        ratings[corpus.origins[span]] = float(np.log(share) / np.log(_FEWEST_FALSE))
    return ratings


def _excerpt_around(corpus: Corpus, frame: int) -> slice:
    """Find the frames of the excerpt in which a frame lies. The loose clips count as one excerpt."""
    for first, last in corpus.excerpts:
        if first <= frame < last:
            return slice(first, last)
    return slice(corpus.music_frames, None)
