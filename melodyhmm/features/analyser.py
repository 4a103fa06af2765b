"""Define the base classes of everything that turns samples into features, with one row for each frame.

A subclass analyses a batch of samples that fits in memory. The base class cuts recordings of any length into
overlapping chunks, gathers those into batches, and joins the results. A *stream* is one recording's samples, in
consecutive arrays.
"""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import FileError
from melodyhmm.moved import first_module
from melodyhmm.runtime.devices import CPU, Item, Result, how_many_fit, in_batches, in_float32

Features = dict[str, NDArray]
SILENT_AMPLITUDE = 1e-5  # -100 dB of full scale; anything quieter is silence
_CHUNK_FRAMES = 768  # in larger chunks the allocator returns each tensor's memory to the system
_WORKING_BYTES_PER_FRAME = 100_000  # generous for every analyser here


class FeatureStore(Protocol):
    """Give access to one file's named arrays, wherever they are kept."""

    def has(self, name: str) -> bool:
        """Tell whether there is an array of that name."""

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        """Return a range of an array's rows, or by default all of them."""

    def peek(self, name: str, first: int, last: int) -> NDArray:
        """Return a range of rows without copying it. The result is read-only, and must not be kept."""


class _Chunk(NamedTuple):
    """A stretch of one recording's samples, which overlaps the chunks before and after it."""

    stream: int  # the recording's position among those that are analysed together
    samples: NDArray
    frames: slice  # the chunk's frames whose features are kept; the others are only context


class _GrowingFeatures:
    """Join one recording's features as its chunks come, so that a long recording is never in memory twice."""

    def __init__(self) -> None:
        self.sample_count = 0
        self._buffers: dict[str, bytearray] = {}
        self._first_chunk: Features = {}  # gives each feature's type and the shape of its rows

    def add(self, features: Features, sample_count: int) -> None:
        """Append the features of the next ``sample_count`` samples."""
        self.sample_count += sample_count
        if not self._first_chunk:
            self._first_chunk = features
        for name, rows in features.items():
            buffer = self._buffers.setdefault(name, bytearray())
            buffer.extend(rows.tobytes())

    def joined(self) -> Features:
        """Return all the features so far, without copying them."""
        return {
            name: np.frombuffer(self._buffers[name], rows.dtype).reshape(-1, *rows.shape[1:])
            for name, rows in self._first_chunk.items()
        }


class Analyser(ABC):
    """Turn a recording into named arrays that have a row for each frame.

    Frame ``i`` is centred on sample ``i * hop``, and depends on at most ``margin`` frames to either side.
    """

    sample_rate: int = 16_000
    hop: int = 160
    margin: int = 32
    _completes_chunks: ClassVar[bool] = False  # whether `complete` may be given one chunk at a time

    @abstractmethod
    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        """Turn ``[batch, samples]`` into named features, each ``[batch, samples // hop + 1, ...]``."""

    def complete(self, features: Features) -> Features:
        """Add whatever is derived from a whole recording's features."""
        return features

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return self.hop / self.sample_rate

    @property
    def fingerprint(self) -> str:
        """The class's name with a hash of its settings.

        The index keeps features under this name, so that it never returns ones that were made in another way.
        """
        kind = type(self)
        settings = sorted((name, repr(value)) for name, value in vars(self).items() if not name.startswith("_"))
        identity = repr((first_module(kind), kind.__qualname__, self.sample_rate, self.hop, settings))
        digest = hashlib.sha256(identity.encode()).hexdigest()
        return f"{kind.__name__}-{digest[:12]}"

    @property
    def _forerunner(self) -> "Analyser | None":
        """The analyser of an earlier release whose stored features can stand in for this one's, if there is one."""
        return None

    def run(self, blocks: Iterable[NDArray], device: torch.device = CPU, cores: int = 1) -> Features:
        """Analyse one recording, a few chunks at a time.

        Args:
            blocks: The recording's samples at ``sample_rate``, in consecutive arrays of any lengths.
            device: Where to compute. The results are always NumPy arrays.
            cores: How many threads share the work.

        Returns:
            The completed features of ``analyse``, each ``[frames, ...]``, and the recording's length as ``seconds``.
        """
        result = self.run_many([blocks], device, cores)[0]
        if isinstance(result, FileError):
            raise result
        return result

    @in_float32()
    def run_many(
        self, streams: Sequence[Iterable[NDArray]], device: torch.device = CPU, cores: int = 1
    ) -> list[Features | FileError]:
        """Analyse several recordings as ``run`` does, in batches that may span them.

        A recording that cannot be read has its error in place of its features, and does not stop the others.
        """
        batch_size = how_many_fit(device, _CHUNK_FRAMES * _WORKING_BYTES_PER_FRAME)
        failures: dict[int, FileError] = {}
        silences: dict[tuple[int, ...], Features] = {}
        analyse_chunks = partial(self._analyse_unless_silent, device, silences)

        def analyse_in_pieces_that_fit(batch: list[_Chunk]) -> list[tuple[_Chunk, Features]]:
            return list(chain.from_iterable(in_batches(analyse_chunks, batch, batch_size)))

        batches = _batched(self._chunks_of_streams(streams, failures), batch_size)
        recordings = [_GrowingFeatures() for _ in streams]
        for analysed in _map_on_threads(analyse_in_pieces_that_fit, batches, cores):
            for chunk, features in analysed:
                own_samples = chunk.samples[chunk.frames.start * self.hop : chunk.frames.stop * self.hop]
                recordings[chunk.stream].add(features, len(own_samples))
        return [failures.get(stream) or self._finish(recording) for stream, recording in enumerate(recordings)]

    def _chunks_of_streams(
        self, streams: Sequence[Iterable[NDArray]], failures: dict[int, FileError]
    ) -> Iterator[_Chunk]:
        """Yield the chunks of each stream in turn. The error of one that cannot be read goes into ``failures``."""
        for stream, blocks in enumerate(streams):
            try:
                yield from self._chunks(stream, blocks)
            except FileError as error:
                failures[stream] = error

    def _chunks(self, stream: int, blocks: Iterable[NDArray]) -> Iterator[_Chunk]:
        """Cut one recording into chunks of ``_CHUNK_FRAMES``, with ``margin`` frames of context at each side."""
        buffer = np.zeros(0, np.float32)
        first_frame = 0  # in the buffer; the frames before it are context, which the first chunk does not have
        for block in blocks:
            buffer = np.concatenate((buffer, block))
            while True:
                end_frame = first_frame + _CHUNK_FRAMES
                needed = (end_frame + self.margin) * self.hop - 1  # one more sample would begin another frame
                if len(buffer) <= needed:
                    break
                yield _Chunk(stream, buffer[:needed], slice(first_frame, end_frame))
                buffer = buffer[(end_frame - self.margin) * self.hop :]
                first_frame = self.margin
        remaining_frames = slice(first_frame, len(buffer) // self.hop + 1)
        if not len(buffer):  # even an empty recording has one frame
            buffer = np.zeros(1, np.float32)
        yield _Chunk(stream, buffer, remaining_frames)

    def _analyse_unless_silent(
        self, device: torch.device, silences: dict[tuple[int, ...], Features], chunks: Sequence[_Chunk]
    ) -> list[tuple[_Chunk, Features]]:
        """Analyse a batch as ``_analyse_batch`` does, but reuse earlier results if all its samples are zero.

        Digital silence always gives the same features. ``silences`` caches them, by a chunk's length and range of
        frames, and is added to here.
        """
        if any(chunk.samples.any() for chunk in chunks):
            return self._analyse_batch(device, chunks)
        results = []
        for chunk in chunks:
            shape = (len(chunk.samples), chunk.frames.start, chunk.frames.stop)
            if shape not in silences:
                _, features = self._analyse_batch(device, [chunk])[0]
                silences[shape] = features
            results.append((chunk, silences[shape]))
        return results

    def _analyse_batch(self, device: torch.device, chunks: Sequence[_Chunk]) -> list[tuple[_Chunk, Features]]:
        """Analyse some chunks together, and pair each with the features of its frames, without those of its context.

        Chunks that are shorter than the longest are padded with silence.
        """
        longest = max(len(chunk.samples) for chunk in chunks)
        samples = np.stack([np.pad(chunk.samples, (0, longest - len(chunk.samples))) for chunk in chunks])
        with torch.inference_mode():
            tensors = self.analyse(torch.as_tensor(samples, device=device))
            arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        results = []
        for position, chunk in enumerate(chunks):
            features = {name: array[position, chunk.frames].copy() for name, array in arrays.items()}
            if self._completes_chunks:
                features = self.complete(features)
            results.append((chunk, features))
        return results

    def _finish(self, recording: _GrowingFeatures) -> Features:
        """Complete a whole recording's features, unless that was done chunk by chunk, and add its length."""
        features = recording.joined()
        if not self._completes_chunks:
            features = self.complete(features)
        return features | {"seconds": np.array([recording.sample_count / self.sample_rate])}


class Tracker(Analyser):
    """The base of pitch trackers. A subclass defines ``track``, and may set ``sample_rate``, ``hop`` and ``margin``.

    Its public attributes must hold every setting that changes the result: the index tells trackers apart by them.
    """

    @abstractmethod
    def track(self, samples: Tensor) -> Tensor:
        """Turn ``[batch, samples]`` into ``[batch, samples // hop + 1]`` frequencies in Hz, NaN where there is none."""

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        """Compute each frame's ``pitch`` as a MIDI number, and its ``loudness`` in half decibels above -100 dB."""
        return self._pitch_and_loudness(self.track(samples), samples)

    def _pitch_and_loudness(self, hz: Tensor, samples: Tensor) -> dict[str, Tensor]:
        """Convert ``[batch, frames]`` frequencies to MIDI numbers as ``pitch``, and measure each frame's ``loudness``.

        Loudness is the root mean square of the ``hop`` samples around the frame's centre. A silent frame has no pitch,
        whatever ``hz`` says.
        """
        padded = F.pad(samples, (self.hop // 2, self.hop))
        frames = padded.unfold(1, self.hop, self.hop)[:, : hz.shape[1]]
        amplitude = frames.square().mean(2).sqrt()
        is_unpitched = (amplitude < SILENT_AMPLITUDE) | (hz <= 0)
        pitch = 69 + 12 * torch.log2(hz / 440)
        pitch = pitch.masked_fill(is_unpitched, torch.nan)
        loudness = 40 * torch.log10(amplitude / SILENT_AMPLITUDE)  # twice the usual 20, for half decibels
        return {"pitch": pitch.float(), "loudness": loudness.clamp(0, 255).to(torch.uint8)}


def forerunner_of(analyser: Analyser) -> Analyser | None:
    """Return an earlier release's analyser, whose features a search may use where the index has only those."""
    return analyser._forerunner


def _batched(items: Iterator[Item], size: int) -> Iterator[list[Item]]:
    """Yield lists of ``size`` items, of which the last may be shorter."""
    while batch := list(islice(items, size)):
        yield batch


def _map_on_threads(work: Callable[[Item], Result], items: Iterable[Item], cores: int) -> Iterator[Result]:
    """Yield ``work(item)`` for each item in order. Unlike ``Executor.map``, this takes only a few items ahead."""
    if cores == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(cores) as executor:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(executor.submit(work, item))
            if len(running) >= cores:  # making the next item takes a core too
                yield running.popleft().result()
        for future in running:
            yield future.result()
