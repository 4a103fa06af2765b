"""*Material*: a sequence of frames from a corpus, each with the answer that a network should give there.

Material holds no values, only the places from which they come, so cutting and joining it is cheap. An answer is called
a *target*. With K classes, the targets 0 to K - 1 are the classes, K is none of them, and K + 1 + k is "anything but
class k".
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import FrameSpan
from melodyhmm.learning.ensemble import CLIP_PAUSE_FRAMES
from melodyhmm.learning.inputs.base import STEPS_A_FRAME
from melodyhmm.learning.tuning import TUNING


class Material(NamedTuple):
    """Each field is ``[frames]``.

    Attributes:
        places: The frame of the corpus that is played.
        directions: 1 where it is played as it is, -1 backwards, and 0 held still.
        keys: The semitones by which it is transposed.
        targets: The right answer.
        weights: How much that answer counts, from 0 to 1.
        begins: True where a figure begins, and in the frame after one ends.
    """

    places: NDArray
    directions: NDArray
    keys: NDArray
    targets: NDArray
    weights: NDArray
    begins: NDArray

    @property
    def frames(self) -> int:
        return len(self.places)

    def at(self, frames: slice | NDArray) -> "Material":
        """Take some of the frames."""
        return Material(*(column[frames] for column in self))


def joined(pieces: Sequence[Material]) -> Material:
    return Material(*map(np.concatenate, zip(*pieces, strict=True)))


def painted(corpus: Corpus, figures: Iterable[FrameSpan], weights: NDArray) -> Material:
    """Make material of the whole corpus, as it is.

    Args:
        corpus: Its examples and its wrong marks are taught with full weight.
        figures: Further stretches that are taught as their kinds, such as a network's own guesses.
        weights: ``[frames]``, with which every other frame is taught as none.
    """
    frames = len(corpus.complete)
    material = _as_none(corpus, np.arange(frames), weights.astype(np.float32))
    for kind, first, last in corpus.wrong:
        is_open = ~corpus.complete[first:last]
        material.targets[first:last][is_open] = corpus.classes + 1 + kind
        material.weights[first:last] = 1.0
    for kind, first, last in (*figures, *corpus.examples):
        material.targets[first:last] = kind
        material.weights[first:last] = 1.0
        material.begins[[first, last]] = True
    material.weights[corpus.hidden] = 0.0
    return material


class Splicer:
    """Plays the examples in random order, with scraps of other music between them.

    With few examples, a network would otherwise learn their neighbours by heart, and would seldom meet one at all.

    Args:
        corpus: Has the examples.
        whole: The corpus as ``painted`` gives it, whose weights are those of the scraps.
        random: Draws everything.
    """

    def __init__(self, corpus: Corpus, whole: Material, random: np.random.Generator) -> None:
        self._corpus = corpus
        self._whole = whole
        self._random = random
        self._examples = corpus.examples
        self._usual = corpus.usual_frames
        # A figure that a scrap cuts through is neither an example nor none, so it does not count.
        is_none = whole.targets == corpus.classes
        self._scraps = _as_none(corpus, whole.places, whole.weights * is_none)
        sounding = corpus.inputs.sounding(corpus.values)[::STEPS_A_FRAME]
        self._sounding_frames = np.flatnonzero(sounding.numpy()) if sounding.any() else whole.places

    def spliced(self) -> Material:
        """Draw the examples and the wrong marks, all equally often."""
        corpus = self._corpus
        marks = self._examples + corpus.wrong
        count = max(TUNING.fewest_splices, 3 * len(marks))
        pieces = []
        for number in self._random.permutation(count) % len(marks):
            mark = marks[number]
            is_clip = mark.first >= corpus.music_frames
            pieces += self._clip(mark) if is_clip else self._in_its_surroundings(mark)
        return joined(pieces)

    def _in_its_surroundings(self, mark: FrameSpan) -> list[Material]:
        before, after = self._random.integers(int(TUNING.surroundings * self._usual) + 1, size=2)
        earlier = self._scraps.at(slice(max(0, mark.first - before), mark.first))
        later = self._scraps.at(slice(mark.last, mark.last + after))
        return [earlier, *self._ending(self._whole.at(slice(mark.first, mark.last)), [later, self._other_music()])]

    def _clip(self, clip: FrameSpan) -> list[Material]:
        """Play a clip either between pauses, as a classifier hears one, or in some key amid other music."""
        material = self._whole.at(slice(clip.first, clip.last))
        if self._random.random() < TUNING.clips_alone:
            pause = self._silence(CLIP_PAUSE_FRAMES // 2)
            return [pause, *self._ending(material, [pause])]
        transposed = material._replace(keys=material.keys + self._key())
        return [self._other_music(0.5), *self._ending(transposed, [self._other_music(0.5)])]

    def _ending(self, figure: Material, following: list[Material]) -> list[Material]:
        """Join what follows a figure, and mark the boundary between the two."""
        rest = joined(following)
        rest.begins[0] = figure.begins[0]
        return [figure, rest]

    def _other_music(self, scale: float = 1.0) -> Material:
        """Cut a scrap from the user's recordings, or make one up. ``scale`` is a factor on its length."""
        frames = 1 + int(scale * self._usual * self._random.uniform(*TUNING.scrap_lengths))
        music_frames = self._corpus.music_frames
        if music_frames < 2 * self._usual or self._random.random() < TUNING.made_up:
            maker = (self._silence, self._drone, self._fragments, self._fragments)[self._random.integers(4)]
            return maker(frames)
        first = self._random.integers(max(1, music_frames - frames))
        return self._scraps.at(slice(first, first + frames))

    def _silence(self, frames: int) -> Material:
        last_frame = self._whole.frames - 1
        return _as_none(self._corpus, np.full(frames, last_frame), np.ones(frames), direction=0)

    def _drone(self, frames: int) -> Material:
        """Hold one frame's sound still. The weight is low, since a class may itself be a held note."""
        places = np.full(frames, self._random.choice(self._sounding_frames))
        return _as_none(self._corpus, places, np.full(frames, TUNING.made_up_weight), direction=0, key=self._key())

    def _fragments(self, frames: int) -> Material:
        """String together short pieces of the examples, some of them backwards, and short held notes."""
        pieces = []
        while frames > 0:
            example = self._examples[self._random.integers(len(self._examples))]
            length = 1 + int(example.frames * self._random.uniform(0.05, TUNING.longest_fragment))
            first = self._random.integers(example.first, example.last - length + 1)
            direction = int(self._random.integers(-1, 2))
            places = first + direction * np.arange(length) + (length - 1 if direction < 0 else 0)
            weights = np.full(length, TUNING.made_up_weight)
            pieces.append(_as_none(self._corpus, places, weights, direction, self._key()))
            frames -= length
        return joined(pieces)

    def _key(self) -> float:
        return self._random.normal(0, TUNING.scrap_key)


def _as_none(corpus: Corpus, places: NDArray, weights: NDArray, direction: int = 1, key: float = 0.0) -> Material:
    """Make material in which every frame is none of the classes."""
    frames = len(places)
    return Material(
        places=places,
        directions=np.full(frames, direction, np.float32),
        keys=np.full(frames, key, np.float32),
        targets=np.full(frames, corpus.classes),
        weights=weights.astype(np.float32),
        begins=np.zeros(frames, bool),
    )
