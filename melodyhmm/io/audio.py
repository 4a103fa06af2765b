"""Audio in and out. Whatever FFmpeg decodes comes out as blocks of mono float32 samples.

``containers.py`` opens a file, ``decoding.py`` decodes it, and ``samples.py`` mixes it down and resamples it.
"""

import io
import wave
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.containers import open_container, read_packets
from melodyhmm.io.decoding import decode_file
from melodyhmm.io.files import PathLike
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track, stream_tone
from melodyhmm.io.samples import Samples, mono_frame, resample_to_mono

Source = Path | Samples
LONGEST_HOURS = 24  # the limit on the length of one file
_COMPRESSED_BIT_RATE = 48_000  # bits a second


def stream_audio(source: Source, rate: int) -> Iterator[NDArray]:
    """Yield the sound of a file, or of samples in memory, a few seconds at a time and as far as it can be read.

    A pitch track is heard as a tone that follows it.

    Yields:
        ``[samples]`` float32, in one channel at ``rate`` Hz.

    Raises:
        FileError: If the file holds no audio that can be read, or more than ``LONGEST_HOURS``.
    """
    if isinstance(source, Samples):
        yield from resample_to_mono(source.blocks(), rate)
    elif is_pitch_track(source):
        yield from stream_tone(read_pitch_track(source), rate)
    else:
        yield from _stream_file(source, rate)


def _stream_file(path: Path, rate: int) -> Iterator[NDArray]:
    """Yield a media file's mono samples at ``rate`` Hz, and refuse a file that has none or too many."""
    too_long = FileError(path, f"too long: the limit is {LONGEST_HOURS} hours a file")
    if _is_plainly_too_long(path):
        raise too_long
    sample_count = 0
    for block in resample_to_mono(decode_file(path), rate):
        sample_count += len(block)
        if sample_count > LONGEST_HOURS * 3600 * rate:
            raise too_long
        yield block
    if sample_count == 0:
        raise FileError(path, "no audio samples could be read")


def _is_plainly_too_long(path: Path) -> bool:
    """Check whether a file lasts more than ``LONGEST_HOURS``, without decoding it.

    A header can lie, so its claim is checked against the packets, which is far quicker than analysing them.
    """
    longest_seconds = LONGEST_HOURS * 3600
    try:
        with open_container(path) as container:
            stream = container.streams.audio[0]
            claimed_seconds = (container.duration or 0) / av.time_base
            if claimed_seconds <= longest_seconds or not stream.time_base:
                return False
            most_ticks = longest_seconds / float(stream.time_base)
            packet_ticks = (packet.duration or 0 for packet in read_packets(container, stream))
            return any(ticks > most_ticks for ticks in accumulate(packet_ticks))
    except FileError:  # decoding says what is wrong with the file
        return False


def read_excerpts(source: Source, rate: int, spans: list[tuple[float, float]]) -> Iterator[NDArray]:
    """Read several excerpts of a recording. The file is decoded once from its start, because seeks are inexact.

    Args:
        source: A file, or samples in memory.
        rate: The sample rate of the excerpts, in Hz.
        spans: The start and end of each excerpt, in seconds. Each is cut to fit the recording.

    Returns:
        For each span in turn, ``[samples]`` float32 in one channel.
    """
    bounds = [(max(0, round(start * rate)), round(end * rate)) for start, end in spans]
    last_end = max((end for _, end in bounds), default=0)
    excerpts: list[list[NDArray]] = [[np.zeros(0, np.float32)] for _ in spans]
    block_start = 0
    for block in stream_audio(source, rate):
        block_end = block_start + len(block)
        for (start, end), pieces in zip(bounds, excerpts, strict=True):
            if start < block_end and end > block_start:
                pieces.append(block[max(0, start - block_start) : end - block_start])
        if block_end >= last_end:
            break
        block_start = block_end
    return map(np.concatenate, excerpts)


def stream_excerpts(source: Source, rate: int, spans: Iterable[tuple[float, float]]) -> Iterator[NDArray]:
    """Yield excerpts as ``read_excerpts`` does, with only one in memory at a time.

    The spans must come in order of their starts, and may overlap. They are not cut to fit: before the recording's start
    and after its end, there is silence.
    """
    blocks = stream_audio(source, rate)
    held: deque[tuple[int, NDArray]] = deque()  # the blocks that are still needed, each with its first sample's number
    decoded = 0
    for start, end in spans:
        first = round(start * rate)
        excerpt = np.zeros(max(1, round(end * rate) - first), np.float32)
        while held and held[0][0] + len(held[0][1]) <= first:
            held.popleft()
        while decoded < first + len(excerpt):
            block = next(blocks, None)
            if block is None:
                break
            if decoded + len(block) > first:
                held.append((decoded, block))
            decoded += len(block)
        for block_start, block in held:
            place = max(0, block_start - first)
            room = excerpt[place:]
            piece = block[max(0, first - block_start) :][: len(room)]
            room[: len(piece)] = piece
        yield excerpt


def is_audio(path: PathLike) -> bool:
    """Check whether FFmpeg finds an audio track in a file, whatever the file is called."""
    try:
        with open_container(path):
            return True
    except FileError:
        return False


def encode_wav(samples: NDArray, rate: int) -> bytes:
    """Encode ``[samples]`` at ``rate`` Hz as a 16-bit mono WAV file, turned down if they would clip."""
    integers = (_without_clipping(samples) * 32767).astype("<i2")
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setnchannels(1)
        file.setsampwidth(integers.itemsize)
        file.setframerate(rate)
        file.setnframes(len(samples))
        file.writeframes(integers.tobytes())
    return buffer.getvalue()


def encode_compressed(samples: NDArray, rate: int, container_format: str = "mp3", codec: str = "libmp3lame") -> bytes:
    """Encode ``[samples]`` at ``rate`` Hz as a mono file of about 48 kbit/s, turned down if they would clip.

    ``container_format`` and ``codec`` are FFmpeg's names.
    """
    buffer = io.BytesIO()
    with av.open(buffer, "w", container_format) as container:
        stream: Any = container.add_stream(codec, rate=rate, layout="mono", bit_rate=_COMPRESSED_BIT_RATE)
        frame = mono_frame(_without_clipping(samples), rate)
        container.mux(stream.encode(frame))
        container.mux(stream.encode(None))  # what the encoder still holds
    return buffer.getvalue()


def _without_clipping(samples: NDArray) -> NDArray:
    """Scale samples down to a peak of 1, if their peak is higher."""
    return samples / np.abs(samples).max(initial=1.0)
