"""Audio in memory, and its conversion to one channel at the rate that an analyser wants."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError, require_number

BLOCK_SAMPLES = 1 << 16  # samples a channel in each block of a stream; Python is slow on thousands of small blocks
LOWEST_RATE = 1000  # Hz
HIGHEST_RATE = 1_000_000  # Hz
_LOUDEST_SAMPLE = 1e10  # floats may be scaled as 32-bit integers, but beyond that they are damage
# If the sum of the channels has less than this share of the loudest one's power, they are in antiphase.
_CANCELLED_POWER = 0.25


class Samples(NamedTuple):
    """Audio in memory: ``[channels, samples]`` at ``rate`` Hz."""

    channels: NDArray
    rate: int

    @classmethod
    def checked(cls, samples: Any, rate: Any) -> "Samples":
        """Convert a user's array or tensor of floats or integers, or raise ``InputError``.

        The shape is ``[samples]``, or has two axes in either order, of which the shorter is taken for the channels.
        """
        require_number("the sample rate", float(rate), LOWEST_RATE, HIGHEST_RATE)
        if hasattr(samples, "detach"):  # a tensor, which may have a type that NumPy lacks
            samples = samples.detach().cpu().double()
        array = np.asarray(samples)
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.size == 0:
            raise InputError(f"samples must be numbers of shape [samples] or [channels, samples], not {array.shape}")
        channels = np.atleast_2d(array.astype(np.float32, copy=False))
        if channels.shape[0] > channels.shape[1]:
            channels = channels.T
        return cls(channels, round(float(rate)))

    def blocks(self) -> Iterator["Samples"]:
        """Cut the audio into consecutive blocks of ``BLOCK_SAMPLES``, without copying it."""
        for first in range(0, self.channels.shape[1], BLOCK_SAMPLES):
            yield Samples(self.channels[:, first : first + BLOCK_SAMPLES], self.rate)


def resample_to_mono(blocks: Iterable[Samples], rate: int) -> Iterator[NDArray]:
    """Mix a stream of audio down to one channel, remove its DC offset, and resample it to ``rate`` Hz.

    The blocks may differ in their rates and in their numbers of channels. Each result is ``[samples]`` float32.
    """
    resampler = av.AudioResampler()
    source_rate = None
    previous_mean = None
    for block in blocks:
        if not block.channels.size:
            continue
        if block.rate != source_rate:
            yield from _resample(resampler, None)
            resampler = av.AudioResampler("flt", "mono", rate)
            source_rate = block.rate
        samples = _mix_down(block.channels)
        mean = float(samples.mean())
        # The offset glides from one block's mean to the next, so that removing it makes no clicks.
        samples = samples - _ramp(mean if previous_mean is None else previous_mean, mean, len(samples))
        previous_mean = mean
        yield from _resample(resampler, mono_frame(samples, block.rate))
    yield from _resample(resampler, None)


def mono_frame(samples: NDArray, rate: int) -> av.AudioFrame:
    """Wrap ``[samples]`` at ``rate`` Hz as a float32 frame for FFmpeg."""
    channels = np.ascontiguousarray(samples, np.float32)[None]
    frame = av.AudioFrame.from_ndarray(channels, "flt", "mono")
    frame.sample_rate = rate
    return frame


def _resample(resampler: av.AudioResampler, frame: av.AudioFrame | None) -> Iterator[NDArray]:
    """Feed a mono frame to the resampler and yield the samples that come out. ``None`` flushes the resampler."""
    for resampled in resampler.resample(frame):
        yield resampled.to_ndarray()[0]


def _ramp(start: float, end: float, count: int) -> NDArray:
    """Return ``count`` float32 values that go evenly from ``start`` towards ``end``, and stop one step short of it."""
    step = (end - start) / count
    return start + np.arange(count, dtype=np.float32) * step


def _mix_down(channels: NDArray) -> NDArray:
    """Average ``[channels, samples]`` to ``[samples]``, with damaged values as zero.

    If the channels would cancel one another, the loudest is taken alone.
    """
    channels = np.ascontiguousarray(channels)
    if not -_LOUDEST_SAMPLE < channels.min() <= channels.max() < _LOUDEST_SAMPLE:  # NaN fails these tests too
        channels = np.where(np.abs(channels) < _LOUDEST_SAMPLE, channels, 0)
    if len(channels) == 1:
        return channels[0]
    total = channels.sum(axis=0)
    powers = channels.var(axis=1)
    if total.var() < _CANCELLED_POWER * powers.max():
        return channels[powers.argmax()]
    return total / len(channels)
