"""The mixtures of material that networks are taught: in a first fit, and once there are guesses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.learning.batches import Mixture
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import FrameSpan, Guess
from melodyhmm.learning.material import Material, Splicer, painted
from melodyhmm.learning.tuning import TUNING

_NEW_SHARE = 0.8  # a guess is new if so much of it lies in unknown music


class Guesses(NamedTuple):
    """A decoding of a corpus's music: each excerpt's figures in the corpus's frames, and ``[frames]`` of none."""

    by_excerpt: list[list[Guess]]
    none: NDArray


def first_mixture(corpus: Corpus, random: np.random.Generator) -> Mixture:
    """Mix the material of a first fit, in which unknown music counts faintly as none."""
    is_taught = _near_labels(corpus)
    music = painted(corpus, [], np.where(corpus.complete, 1.0, TUNING.unknown_weight * is_taught))
    scraps = painted(corpus, [], np.where(corpus.complete, 1.0, TUNING.unknown_scrap_weight * is_taught))
    return _mixture(corpus, Splicer(corpus, scraps, random).spliced(), music, TUNING.first_music_share)


def _near_labels(corpus: Corpus) -> NDArray:
    """Tell which frames lie in excerpts that have labels, or take all frames if those have too little other music.

    A network that heard figures in one recording and none in the others would learn to tell the recordings apart.
    """
    near = np.zeros(len(corpus.complete), bool)
    for first, last in corpus.excerpts:
        near[first:last] = any(first <= span.first < last for span in corpus.labels)
    other_frames = near.sum() - sum(span.frames for span in corpus.labels)
    return near if other_frames >= TUNING.least_unknown * corpus.usual_frames else np.ones_like(near)


def mixture_with_guesses(corpus: Corpus, random: np.random.Generator, guesses: Guesses, kept_share: float) -> Mixture:
    """Mix the material of a later round. The surest ``kept_share`` of each class's guesses are taught as labels.

    The share is of each class, since the networks are far surer of long and rare figures than of the others.
    """
    unknown = corpus.unknown
    by_class: list[list[Guess]] = [[] for _ in range(corpus.classes)]
    for own in guesses.by_excerpt:
        for guess in own:
            if unknown[guess.span.first : guess.span.last].mean() > _NEW_SHARE:
                by_class[guess.span.kind].append(guess)

    is_none = guesses.none > TUNING.surely_none
    kept: list[FrameSpan] = []
    for own in by_class:
        own.sort(key=lambda guess: -guess.posterior * guess.agreement)
        count = int(np.ceil(kept_share * len(own)))
        kept += [guess.span for guess in own[:count]]
        for doubtful in own[count:]:
            is_none[doubtful.span.first : doubtful.span.last] = False

    music = painted(corpus, kept, corpus.complete | is_none)
    scraps = painted(corpus, kept, np.where(corpus.complete, 1.0, TUNING.none_scrap_weight * is_none))
    return _mixture(corpus, Splicer(corpus, scraps, random).spliced(), music, TUNING.music_share)


def _mixture(corpus: Corpus, spliced: Material, whole: Material, music_share: float) -> Mixture:
    """Mix the spliced examples, the completely labelled music, and all of the music if any of it is unknown.

    The last gets ``music_share`` of a batch. The first two share the rest by their examples: complete labels are mostly
    heard where they are, and the others only by splicing.
    """
    music = whole.at(slice(0, corpus.music_frames))
    complete = music.at(corpus.complete[: corpus.music_frames] & (music.weights > 0))
    complete_labels = sum(map(len, corpus.complete_runs()))
    other_examples = len(corpus.examples) - complete_labels
    spliced_count = other_examples + min(complete_labels, TUNING.spliced_labels * corpus.classes)
    spliced_share = spliced_count / (spliced_count + complete_labels)
    if not corpus.unknown.any():
        music_share = 0.0
    rest = 1 - music_share
    parts = [(spliced, rest * spliced_share), (complete, rest * (1 - spliced_share)), (music, music_share)]
    return Mixture(corpus, parts)
