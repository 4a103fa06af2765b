"""The *corpus*: all that the networks learn from, read into memory end to end, with what is known about each frame.

Excerpts of the recordings come first, and are called the *music*. The loose clips follow, with silence around each. A
class's *kind* is its number.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.errors import FileError
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.decoding import FrameSpan
from melodyhmm.learning.ensemble import CLIP_PAUSE_FRAMES
from melodyhmm.learning.examples import Examples, Labelled, LabelledSpan
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Inputs
from melodyhmm.runtime.executors import Pool

_TILE_FRAMES = 500  # recordings are taken or left in pieces of this length, which is that of about 20 figures
_MOST_FRAMES = 200_000  # of music, which bounds the memory
_MOST_VALUES = 2**28  # a gigabyte, which allows fewer frames where the user's own features have many columns
_ENOUGH_FRAMES = 45_000  # music with no labels is added only up to this, which bounds the time
_LONGEST_EXCERPT = 6000  # frames, since each excerpt is decoded whole
logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Corpus:
    """The values that the networks read, and the labels on them, counted in frames.

    Attributes:
        inputs: What the values are.
        classes: The number of classes.
        values: ``[steps, width]``.
        complete: ``[frames]`` booleans, true where a frame with no label is known to be none of the classes.
        excerpts: The first and the end frame of each unbroken stretch of music.
        labels: The labels in the music, in order of time.
        wrong: The stretches of music that are known not to be of their kind.
        clips: The loose clips.
        origins: For each label and clip, the name of its file and its start there in seconds.
        hidden: The numbers of the frames that are held out, and that no network may be taught.
    """

    inputs: Inputs
    classes: int
    values: Tensor
    complete: NDArray
    excerpts: list[tuple[int, int]] = field(default_factory=list)
    labels: list[FrameSpan] = field(default_factory=list)
    wrong: list[FrameSpan] = field(default_factory=list)
    clips: list[FrameSpan] = field(default_factory=list)
    origins: dict[FrameSpan, tuple[str, float]] = field(default_factory=dict)
    hidden: NDArray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def examples(self) -> list[FrameSpan]:
        """The labels and the clips."""
        return self.labels + self.clips

    @property
    def music_frames(self) -> int:
        return self.excerpts[-1][1] if self.excerpts else 0

    @property
    def usual_frames(self) -> float:
        """The median length of an example."""
        return float(np.median([span.frames for span in self.examples]))

    @property
    def unknown(self) -> NDArray:
        """``[frames]`` booleans, true where a frame could be of any class or of none."""
        unknown = ~self.complete
        for span in self.examples:
            unknown[span.first : span.last] = False
        return unknown

    def complete_runs(self) -> list[list[FrameSpan]]:
        """List the runs of labels between which the music is completely labelled and unbroken."""
        breaks = ~self.complete
        breaks[[first for first, _ in self.excerpts]] = True
        breaks_so_far = breaks.cumsum()
        runs: dict[int, list[FrameSpan]] = {}
        for span in self.labels:
            if self.complete[span.first]:
                runs.setdefault(breaks_so_far[span.first], []).append(span)
        return list(runs.values())

    def values_of(self, first: int, last: int) -> Tensor:
        """Return the ``[steps, width]`` values between two frames.

        They are a copy, since a view would be pickled for a cluster's worker with all of the corpus.
        """
        return self.values[STEPS_A_FRAME * first : STEPS_A_FRAME * last].clone()


class _Tile(NamedTuple):
    """A piece of a recording, in its own frames. Tiles of a lower ``rank`` are taken first."""

    rank: float
    recording: int
    first: int
    last: int


class _Excerpts(NamedTuple):
    """The stretches of one recording that go into the corpus, as first and end frames."""

    labelled: Labelled
    spans: list[tuple[int, int]]


def read_corpus(examples: Examples, inputs: Inputs, pool: Pool, seed: int) -> Corpus:
    """Read the examples' inputs on the workers. Of long recordings, only a bounded sample is read."""
    recordings = list(examples.recordings)
    recordings += [Labelled(recording, [], [], [(0.0, recording.seconds)]) for recording in examples.background]
    tasks = _choose_excerpts(recordings, inputs, np.random.default_rng(seed))
    finished = pool.as_finished(f"Reading {inputs.name}", partial(_read_excerpts, inputs), tasks)
    read = {id(task): values for task, values in finished}

    builder = _CorpusBuilder(inputs, list(examples.clips))
    for task in tasks:
        outcome = read[id(task)]
        if not isinstance(outcome, FileError):
            for (first, _), values in zip(task.spans, outcome, strict=True):
                builder.add_excerpt(task.labelled, first, values)
        elif task.labelled.labels:
            raise outcome
        else:
            logger.warning("left out %s", outcome)

    whole = {labelled.recording for labelled in recordings}
    for label, members in examples.clips.items():
        loose = [clip for clip in members if clip.recording not in whole]
        for clip, values in zip(loose, inputs.read_clips(loose), strict=True):
            builder.add_clip(label, clip, values)
    return builder.corpus()


def _read_excerpts(inputs: Inputs, task: _Excerpts) -> list[Tensor] | FileError:
    """Read a recording's excerpts on a worker. An error is returned, and not raised."""
    times = [(first * inputs.frame_seconds, last * inputs.frame_seconds) for first, last in task.spans]
    try:
        return list(inputs.read(task.labelled.recording, times))
    except FileError as error:
        return error


def _choose_excerpts(recordings: Sequence[Labelled], inputs: Inputs, random: np.random.Generator) -> list[_Excerpts]:
    """Take tiles in the order of their ranks while there is room, and join those that touch.

    Those of rank 0 have one label of each class, and are taken whatever the room.
    """
    most_frames = min(_MOST_FRAMES, _MOST_VALUES // (STEPS_A_FRAME * len(inputs.silence())))
    ranks = _ranks_of_marks(recordings, random)
    tiles = []
    for number, labelled in enumerate(recordings):
        for first, last, marks in _tiles_of(labelled, inputs.frame_seconds):
            # Tiles with no marks follow all that have some, in random order.
            rank = min((ranks[number, mark] for mark in marks), default=len(ranks) + random.random())
            if not marks and _is_singled_out(labelled, first * inputs.frame_seconds, last * inputs.frame_seconds):
                rank = len(ranks) - 0.5  # the last of the marked tiles
            tiles.append(_Tile(rank, number, first, last))

    taken = []
    frames = 0
    unmarked_frames = 0
    for tile in sorted(tiles):
        is_marked = tile.rank < len(ranks)
        has_enough = frames > _ENOUGH_FRAMES and unmarked_frames > _ENOUGH_FRAMES / 3
        is_full = frames > most_frames and tile.rank > 0
        if is_full or (has_enough and not is_marked):
            break
        taken.append(tile)
        frames += tile.last - tile.first
        if not is_marked:
            unmarked_frames += tile.last - tile.first

    spans: dict[int, list[tuple[int, int]]] = {}
    for _, number, first, last in sorted(taken, key=lambda tile: (tile.recording, tile.first)):
        own = spans.setdefault(number, [])
        if own and own[-1][1] == first and last - own[-1][0] <= _LONGEST_EXCERPT:
            own[-1] = (own[-1][0], last)
        else:
            own.append((first, last))
    return [_Excerpts(recordings[number], own) for number, own in spans.items()]


def _is_singled_out(labelled: Labelled, start: float, end: float) -> bool:
    """Check whether some seconds touch a complete stretch of a recording whose other time is unknown.

    A person has listened to such a stretch in order to say that it has no figure, so a sample must not pass it over.
    """
    is_all_complete = labelled.complete == [(0.0, labelled.recording.seconds)]
    return not is_all_complete and any(first < end and start < last for first, last in labelled.complete)


def _ranks_of_marks(recordings: Sequence[Labelled], random: np.random.Generator) -> dict[tuple[int, LabelledSpan], int]:
    """Number each class's labels and wrong marks in random order, so that a sample keeps those of the rare classes."""
    by_class: dict[tuple[str, bool], dict[tuple[int, LabelledSpan], None]] = {}
    for number, labelled in enumerate(recordings):
        for is_right, marks in ((False, labelled.wrong), (True, labelled.labels)):
            for mark in marks:
                by_class.setdefault((mark.label, is_right), {})[number, mark] = None
    ranks: dict[tuple[int, LabelledSpan], int] = {}
    for keys in by_class.values():
        ranks.update(zip(keys, random.permutation(len(keys)).tolist(), strict=True))
    return ranks


def _tiles_of(labelled: Labelled, frame_seconds: float) -> list[tuple[int, int, list[LabelledSpan]]]:
    """Cut a recording into tiles, never inside a mark. Give each one's first and end frames, and its marks.

    Only a very long chain of overlapping marks is cut, at the start of one of them.
    """
    frames = _frames_of(labelled, frame_seconds)
    waiting = sorted(labelled.labels + labelled.wrong, key=lambda mark: -mark.start)
    tiles = []
    first = 0
    while first < frames:
        last = first + _TILE_FRAMES
        marks = []
        while waiting:
            start, end = _frames_of_mark(waiting[-1], labelled, frame_seconds)
            if start >= min(last, first + _LONGEST_EXCERPT):
                last = min(last, start)
                break
            marks.append(waiting.pop())
            last = max(last, end)
        tiles.append((first, min(last, frames), marks))
        first = last
    return tiles


def _frames_of(labelled: Labelled, frame_seconds: float) -> int:
    return max(1, round(labelled.recording.seconds / frame_seconds))


def _frames_of_mark(mark: LabelledSpan, labelled: Labelled, frame_seconds: float) -> tuple[int, int]:
    """Give a mark's first and end frames in its recording. However short or late it is, it has at least one."""
    start = min(round(mark.start / frame_seconds), _frames_of(labelled, frame_seconds) - 1)
    return start, max(round(mark.end / frame_seconds), start + 1)


class _CorpusBuilder:
    """Puts excerpts and then clips end to end, and moves their labels from seconds to the corpus's frames."""

    def __init__(self, inputs: Inputs, names: list[str]) -> None:
        self._kinds = {name: kind for kind, name in enumerate(names)}
        self._corpus = Corpus(inputs, len(names), torch.zeros(0), np.zeros(0, bool))
        self._values: list[Tensor] = []
        self._complete: list[NDArray] = []
        self._frames = 0

    def add_excerpt(self, labelled: Labelled, first: int, values: Tensor) -> None:
        """Add the values of a recording from its frame ``first`` on."""
        corpus = self._corpus
        frames = len(values) // STEPS_A_FRAME

        def inside(seconds: float) -> int:
            return round(seconds / corpus.inputs.frame_seconds) - first

        def placed(mark: LabelledSpan) -> FrameSpan | None:
            start, end = _frames_of_mark(mark, labelled, corpus.inputs.frame_seconds)
            if not first <= start < first + frames:
                return None
            return FrameSpan(self._kinds[mark.label], start, min(end, first + frames)).moved(self._frames - first)

        complete = np.zeros(frames, bool)
        for start, end in labelled.complete:
            complete[max(0, inside(start)) : max(0, inside(end) + 1)] = True
        latest_end = self._frames
        for label in labelled.labels:
            if span := placed(label):
                self._add_label(span, (labelled.recording.name, label.start))
                # A label that had this one inside it is cut short, and the rest of it must not be taught as none.
                latest_end = max(latest_end, span.last)
                complete[span.last - self._frames : latest_end - self._frames] = False
        corpus.wrong += filter(None, map(placed, labelled.wrong))
        corpus.excerpts.append((self._frames, self._frames + frames))
        self._append(values, complete)

    def add_clip(self, label: str, clip: Clip, values: Tensor) -> None:
        self._add_pause()
        frames = len(values) // STEPS_A_FRAME
        span = FrameSpan(self._kinds[label], self._frames, self._frames + frames)
        self._corpus.clips.append(span)
        self._corpus.origins[span] = (clip.name, clip.start)
        self._append(values, np.ones(frames, bool))

    def corpus(self) -> Corpus:
        """Finish the corpus. It ends in silence, which made-up music draws on."""
        self._add_pause()
        self._corpus.values = torch.cat(self._values)
        self._corpus.complete = np.concatenate(self._complete)
        return self._corpus

    def _add_label(self, span: FrameSpan, origin: tuple[str, float]) -> None:
        """Add a label. Where it overlaps the one before, that one is cut short."""
        corpus = self._corpus
        if corpus.labels and corpus.labels[-1].last > span.first:
            before = corpus.labels.pop()
            origin_before = corpus.origins.pop(before)
            if before.first < span.first:
                corpus.labels.append(before._replace(last=span.first))
                corpus.origins[corpus.labels[-1]] = origin_before
        corpus.labels.append(span)
        corpus.origins[span] = origin

    def _add_pause(self) -> None:
        silence = self._corpus.inputs.silence().expand(STEPS_A_FRAME * CLIP_PAUSE_FRAMES, -1)
        self._append(silence, np.ones(CLIP_PAUSE_FRAMES, bool))

    def _append(self, values: Tensor, complete: NDArray) -> None:
        self._values.append(values)
        self._complete.append(complete)
        self._frames += len(complete)
