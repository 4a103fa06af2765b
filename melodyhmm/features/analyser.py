"""The bases of everything that turns samples into one row of features a frame."""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import FileError
from melodyhmm.moved import first_module
from melodyhmm.runtime.devices import CPU, Item, Result, how_many_fit, in_batches, in_float32

Features = dict[str, NDArray]
_CHUNK_FRAMES = 768  # in larger chunks the allocator returns each tensor's memory to the system
_WORKING_BYTES_PER_FRAME = 100_000  # generous for every analyser here
SILENT_AMPLITUDE = 1e-5


class _Chunk(NamedTuple):
    """One of some overlapping runs of samples, and the frames that it is responsible for."""

    stream: int
    samples: NDArray
    frames: slice


class _Growing:
    """One recording's features. They are joined as they come, so that a long one is never in memory twice."""

    def __init__(self) -> None:
        self.samples, self._bytes, self._first = 0, dict[str, bytearray](), dict[str, NDArray]()

    def add(self, features: Features, samples: int) -> None:
        self.samples, self._first = self.samples + samples, self._first or features
        for name, rows in features.items():
            self._bytes.setdefault(name, bytearray()).extend(rows.tobytes())

    def whole(self) -> Features:
        return {
            name: np.frombuffer(self._bytes[name], rows.dtype).reshape(-1, *rows.shape[1:])
            for name, rows in self._first.items()
        }


class Analyser(ABC):
    """Frame ``i`` is centred on sample ``i * hop``, and depends on at most ``margin`` frames to either side."""

    sample_rate: int = 16_000
    hop: int = 160
    margin: int = 32
    _completes_chunks: ClassVar[bool] = False  # whether `complete` may be given one chunk at a time

    @abstractmethod
    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        """``[batch, samples]`` to named ``[batch, samples // hop + 1, ...]`` features."""

    @property
    def frame_seconds(self) -> float:
        return self.hop / self.sample_rate

    @property
    def fingerprint(self) -> str:
        """Names the class and its settings, so that an index never gives features that were made another way."""
        settings = sorted((name, repr(value)) for name, value in vars(self).items() if not name.startswith("_"))
        identity = repr((first_module(type(self)), type(self).__qualname__, self.sample_rate, self.hop, settings))
        return f"{type(self).__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"

    @property
    def _forerunner(self) -> "Analyser | None":
        """An earlier release's analyser, whose features a search may use where the index has only those."""
        return None

    def run(self, blocks: Iterable[NDArray], device: torch.device = CPU, cores: int = 1) -> Features:
        """Analyse a stream of samples a few chunks at a time. The result also holds the length in ``seconds``."""
        if isinstance(features := self.run_many([blocks], device, cores)[0], FileError):
            raise features
        return features

    @in_float32()
    def run_many(
        self, streams: Sequence[Iterable[NDArray]], device: torch.device = CPU, cores: int = 1
    ) -> list[Features | FileError]:
        """As ``run``, with batches that span the streams. A chunk that is shorter than its batch ends in silence."""
        size, failed = how_many_fit(device, _CHUNK_FRAMES * _WORKING_BYTES_PER_FRAME), dict[int, FileError]()

        def chunks() -> Iterator[_Chunk]:
            for stream, blocks in enumerate(streams):
                try:
                    yield from self._chunks(stream, blocks)
                except FileError as error:
                    failed[stream] = error

        every, growing = chunks(), [_Growing() for _ in streams]
        batches = iter(lambda: list(islice(every, size)), [])
        analyse = partial(self._analyse_unless_silent, device, {})
        for results in _in_order(lambda batch: list(in_batches(analyse, batch, size)), batches, cores):
            for (stream, samples, frames), features in chain.from_iterable(results):
                growing[stream].add(features, len(samples[frames.start * self.hop : frames.stop * self.hop]))
        return [failed.get(at) or self._finished(own) for at, own in enumerate(growing)]

    def _analyse_unless_silent(
        self, device: torch.device, silences: dict[tuple[int, ...], Features], chunks: Sequence[_Chunk]
    ) -> list[tuple[_Chunk, Features]]:
        """Analyse a batch. Digital silence always gives the same features, which ``silences`` keeps by their shape."""
        if any(chunk.samples.any() for chunk in chunks):
            return self._analyse_batch(device, chunks)
        results = []
        for chunk in chunks:
            shape = (len(chunk.samples), chunk.frames.start, chunk.frames.stop)
            if shape not in silences:
                silences[shape] = self._analyse_batch(device, [chunk])[0][1]
            results.append((chunk, silences[shape]))
        return results

    def _analyse_batch(self, device: torch.device, chunks: Sequence[_Chunk]) -> list[tuple[_Chunk, Features]]:
        longest = max(len(chunk.samples) for chunk in chunks)
        samples = np.stack([np.pad(chunk.samples, (0, longest - len(chunk.samples))) for chunk in chunks])
        with torch.inference_mode():
            found = {
                name: rows.cpu().numpy() for name, rows in self.analyse(torch.as_tensor(samples, device=device)).items()
            }
        pieces = [
            {name: rows[at, chunk.frames].copy() for name, rows in found.items()} for at, chunk in enumerate(chunks)
        ]
        return list(zip(chunks, map(self.complete, pieces) if self._completes_chunks else pieces, strict=True))

    def _finished(self, growing: _Growing) -> Features:
        features = growing.whole() if self._completes_chunks else self.complete(growing.whole())
        return features | {"seconds": np.array([growing.samples / self.sample_rate])}

    def complete(self, features: Features) -> Features:
        """Add whatever is derived from a whole recording's features."""
        return features

    def _chunks(self, stream: int, blocks: Iterable[NDArray]) -> Iterator[_Chunk]:
        buffer, before = np.zeros(0, np.float32), 0
        for block in blocks:
            buffer = np.concatenate((buffer, block))
            while len(buffer) > (needed := (before + _CHUNK_FRAMES + self.margin) * self.hop - 1):
                yield _Chunk(stream, buffer[:needed], slice(before, before + _CHUNK_FRAMES))
                buffer, before = buffer[(before + _CHUNK_FRAMES - self.margin) * self.hop :], self.margin
        yield _Chunk(
            stream, buffer if len(buffer) else np.zeros(1, np.float32), slice(before, len(buffer) // self.hop + 1)
        )


def _in_order(work: Callable[[Item], Result], items: Iterable[Item], cores: int) -> Iterator[Result]:
    """``map`` on several threads, which takes only a few items ahead."""
    if cores == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(cores) as executor:
        running = deque[Future[Result]]()
        for item in items:
            running.append(executor.submit(work, item))
            if len(running) >= cores:  # making the next item takes a core too
                yield running.popleft().result()
        yield from (future.result() for future in running)


class Tracker(Analyser):
    """The base of pitch trackers. A subclass gives ``track``, and may set ``sample_rate``, ``hop`` and ``margin``.

    Its public attributes must hold every setting that changes the result: the index tells trackers apart by them.
    """

    @abstractmethod
    def track(self, samples: Tensor) -> Tensor:
        """``[batch, samples]`` to ``[batch, samples // hop + 1]`` frequencies in Hz, NaN where there is no pitch."""

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        return self._with_loudness(self.track(samples), samples)

    def _with_loudness(self, hz: Tensor, samples: Tensor) -> dict[str, Tensor]:
        """``pitch`` as MIDI numbers, and ``loudness`` in half decibels above -100 dB."""
        padded = F.pad(samples, (self.hop // 2, self.hop))
        amplitude = padded.unfold(1, self.hop, self.hop)[:, : hz.shape[1]].square().mean(2).sqrt()
        pitch = (69 + 12 * torch.log2(hz / 440)).masked_fill((amplitude < SILENT_AMPLITUDE) | (hz <= 0), torch.nan)
        loudness = (40 * torch.log10(amplitude / SILENT_AMPLITUDE)).clamp(0, 255)
        return {"pitch": pitch.float(), "loudness": loudness.to(torch.uint8)}


def refined_peak(curve: Tensor, index: Tensor) -> Tensor:
    """The fractional position of a peak at ``index`` on the last axis, by a parabola through its neighbours."""
    index = index.clamp(1, curve.shape[-1] - 2)
    left, centre, right = (curve.gather(-1, (index + offset)[..., None])[..., 0] for offset in (-1, 0, 1))
    return index + (0.5 * (left - right) / (left - 2 * centre + right)).nan_to_num(0, 0, 0).clamp(-0.5, 0.5)


def highest_peak(curve: Tensor, first: int = 1, last: int | None = None) -> Tensor:
    """The index of the highest local maximum from ``first`` up to ``last`` on the last axis."""
    last = curve.shape[-1] - 1 if last is None else last
    inner = curve[..., first:last]
    is_peak = (inner > curve[..., first - 1 : last - 1]) & (inner >= curve[..., first + 1 : last + 1])
    return inner.masked_fill(~is_peak, -torch.inf).argmax(-1) + first
