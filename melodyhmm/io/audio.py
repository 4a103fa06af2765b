"""Audio in and out. Whatever FFmpeg decodes comes out as blocks of mono float32 samples."""

import io
import logging
import wave
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.io.files import HEAD_BYTES, PathLike, describe_foreign, open_regular
from melodyhmm.io.ogg import link_starts
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track, stream_tone
from melodyhmm.io.steadiness import steady_seconds

LONGEST_HOURS = 24
_BLOCK = 1 << 16
_SILENT_PEAK = 1e-4
_LOUDEST_SAMPLE = 1e10  # floats may be scaled as 32-bit integers, but beyond that they are damage
_GAP_SECONDS = (0.05, 600.0)  # a jump in the timestamps outside this range is rounding, or a new clock
_MOST_READ_ERRORS = 200
# Streams with no header, which FFmpeg may fail to recognise by their content.
_FORMAT_OF_SUFFIX = {".mp3": "mp3", ".mp2": "mp3", ".aac": "aac", ".gsm": "gsm", ".ac3": "ac3"}
# Before release 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise. Then the keyword went.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_UNKNOWN = "not audio in any known format, or damaged at its start"
_JUDGED_SECONDS, _JUDGING_RATE, _MORE_MUSICAL = 600, 4000, 1.5
logger = logging.getLogger(__name__)


class Samples(NamedTuple):
    """Audio in memory: ``[channels, samples]`` at ``rate`` Hz."""

    channels: NDArray
    rate: int

    @classmethod
    def checked(cls, samples: Any, rate: Any) -> "Samples":
        """From an array or tensor of floats or integers, with the channels on either axis or on none."""
        require_number("the sample rate", float(rate), 1000, 1_000_000)
        array = np.asarray(samples.detach().cpu().double() if hasattr(samples, "detach") else samples)
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.size == 0:
            raise InputError(f"samples must be numbers of shape [samples] or [channels, samples], not {array.shape}")
        channels = np.atleast_2d(array.astype(np.float32, copy=False))
        return cls(channels.T if len(channels) > channels.shape[1] else channels, round(float(rate)))


Source = Path | Samples


class _Link(NamedTuple):
    """The bytes of a file that FFmpeg decodes in one go."""

    start: int = 0
    end: int | None = None


_WHOLE = _Link()


def stream_audio(source: Source, rate: int) -> Iterator[NDArray]:
    """Yield the sound at ``rate`` Hz, a few seconds at a time, as far as it can be read."""
    if isinstance(source, Samples):
        starts = range(0, source.channels.shape[1], _BLOCK)
        yield from _resampled((Samples(source.channels[:, at : at + _BLOCK], source.rate) for at in starts), rate)
        return
    if is_pitch_track(source):
        yield from stream_tone(read_pitch_track(source), rate)
        return
    too_long, count = FileError(source, f"too long: the limit is {LONGEST_HOURS} hours a file"), 0
    if _is_plainly_too_long(source):
        raise too_long
    for block in _resampled(_every_link(source), rate):
        count += len(block)
        if count > LONGEST_HOURS * 3600 * rate:
            raise too_long
        yield block
    if count == 0:
        raise FileError(source, "no audio samples could be read")


def read_excerpts(source: Source, rate: int, spans: list[tuple[float, float]]) -> Iterator[NDArray]:
    """The samples of each span of seconds. The file is decoded once from its start, because seeks are inexact."""
    bounds = [(max(0, round(start * rate)), round(end * rate)) for start, end in spans]
    pieces: list[list[NDArray]] = [[np.zeros(0, np.float32)] for _ in spans]
    position = 0
    for block in stream_audio(source, rate):
        for (first, last), kept in zip(bounds, pieces, strict=True):
            if first < position + len(block) and last > position:
                kept.append(block[max(0, first - position) : last - position])
        position += len(block)
        if position >= max(last for _, last in bounds):
            break
    return map(np.concatenate, pieces)


def is_audio(path: PathLike) -> bool:
    try:
        with _container(path):
            return True
    except FileError:
        return False


def encode_wav(samples: NDArray, rate: int) -> bytes:
    """16-bit mono WAV, turned down if it would clip."""
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((1, 2, rate, len(samples), "NONE", ""))
        file.writeframes((samples / np.abs(samples).max(initial=1.0) * 32767).astype("<i2").tobytes())
    return buffer.getvalue()


def encode_compressed(samples: NDArray, rate: int, container_format: str = "mp3", codec: str = "libmp3lame") -> bytes:
    """Mono audio at about 48 kbit/s."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", container_format) as container:
        stream: Any = container.add_stream(codec, rate=rate, layout="mono", bit_rate=48_000)
        container.mux(stream.encode(_mono_frame(samples / np.abs(samples).max(initial=1.0), rate)))
        container.mux(stream.encode(None))
    return buffer.getvalue()


class _Nameless:
    """A stretch of a file. FFmpeg never sees its name, so cannot take it for a protocol or a pattern."""

    def __init__(self, file: BinaryIO, offset: int, end: int | None) -> None:
        self._file, self._offset, self._end = file, offset, file.seek(0, 2) if end is None else end
        file.seek(offset)

    def read(self, size: int) -> bytes:
        return self._file.read(max(0, min(size, self._end - self._file.tell())))

    def tell(self) -> int:
        return self._file.tell() - self._offset

    def seek(self, position: int, whence: int = 0) -> int:
        try:
            return self._file.seek(position + (self._offset, self._file.tell(), self._end)[whence]) - self._offset
        except (OSError, OverflowError, ValueError, IndexError):  # a damaged header can point anywhere
            return -1


def _after_tags(file: BinaryIO) -> int:
    """Where the ID3 tags end that taggers put in front of any format."""
    offset = 0
    while file.seek(offset) == offset and (header := file.read(10)).startswith(b"ID3") and len(header) == 10:
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(header[6:])))
        offset += 10 + size + 10 * bool(header[5] & 0x10)
    return offset


@contextmanager
def _container(path: PathLike, link: _Link = _WHOLE) -> Iterator[InputContainer]:
    with open_regular(path) as file:
        if foreign := describe_foreign(file.read(HEAD_BYTES)):
            raise FileError(path, f"not audio: it holds {foreign}")
        attempts = ((_after_tags(file), None), (0, None), (0, _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower())))
        for offset, container_format in [(link.start, "ogg")] if link.start else dict.fromkeys(attempts):
            # With no protocol allowed, a playlist or a reference inside the file can open nothing.
            options = {"protocol_whitelist": "none"}
            with suppress(av.FFmpegError):
                container = av.open(_Nameless(file, offset, link.end), "r", container_format, options, **_ANY_TAGS)
                break
        else:
            raise FileError(path, _UNKNOWN)
        with container:
            if not container.streams.audio:
                raise FileError(path, "no audio track")
            yield container


def _is_plainly_too_long(path: Path) -> bool:
    """A header can lie, so its claim is checked against the packets, which is far quicker than analysing them."""
    with suppress(FileError), _container(path) as container:  # decoding says what is wrong with it
        stream, limit = container.streams.audio[0], LONGEST_HOURS * 3600
        if (container.duration or 0) / av.time_base <= limit or not stream.time_base:
            return False
        ticks = limit / float(stream.time_base)
        durations = (packet.duration or 0 for packet in _packets(container, stream))
        return any(total > ticks for total in accumulate(durations))
    return False


def _every_link(path: Path) -> Iterator[Samples]:
    """FFmpeg keeps the first link's decoder for the whole of a chained Ogg file, so each link is opened afresh."""
    with open_regular(path) as file:
        starts = link_starts(file, _after_tags(file))
    for link in map(_Link, [0, *starts], [*starts, None]):
        try:
            yield from _decoded(path, link, _audible_track(path, link))
        except FileError as error:
            if not starts:
                yield from _by_libsndfile(path, error)
                return
            logger.warning("left out the stream at byte %d of %s", link.start, error)


def _by_libsndfile(path: Path, refusal: FileError) -> Iterator[Samples]:
    """FFmpeg refuses some Ogg files over a flaw in their tags, which libvorbis passes over."""
    if refusal.reason != _UNKNOWN:
        raise refusal
    import soundfile

    with open_regular(path) as file:
        file.seek(0)
        try:
            with soundfile.SoundFile(file) as sound:
                if not 1000 <= sound.samplerate <= 1_000_000:
                    raise refusal
                while len(block := sound.read(max(1, _BLOCK // sound.channels), "float32", always_2d=True)):
                    yield Samples(block.T, sound.samplerate)
        except (soundfile.SoundFileError, TypeError):
            raise refusal from None


def _audible_track(path: Path, link: _Link) -> int:
    """The audio track that players choose, unless it is silent or another has far more music."""
    with _container(path, link) as container:
        default = [bool(stream.disposition & av.stream.Disposition.default) for stream in container.streams.audio]
    if len(default) < 2:
        return 0
    tracks = sorted(range(len(default)), key=lambda track: not default[track])
    music = {
        track: steady_seconds(_resampled(_decoded(path, link, track), _JUDGING_RATE), _JUDGING_RATE, _JUDGED_SECONDS)
        for track in tracks
    }
    for track in (track for track in tracks if _MORE_MUSICAL * music[track] >= max(music.values())):
        if any(np.ptp(block.channels, axis=1).max() > 2 * _SILENT_PEAK for block in _decoded(path, link, track)):
            return track
    return 0


def _packets(container: InputContainer, stream: av.AudioStream) -> Iterator[av.Packet]:
    for _ in range(_MOST_READ_ERRORS):
        # PyAV raises IndexError when a stream appears in the middle of a file.
        with suppress(av.FFmpegError, IndexError):
            yield from container.demux(stream)
            return


def _frames(path: Path, link: _Link, track: int) -> Iterator[av.AudioFrame | float]:
    """Decoded frames and, as seconds of silence, whatever was lost between them."""
    with _container(path, link) as container:
        stream = container.streams.audio[track]
        if stream.codec_context is None:
            return
        tick = float(stream.time_base or 0)
        due: float | None = (container.start_time or 0) / av.time_base
        for packet in _packets(container, stream):
            try:
                frames = stream.decode(packet)
            except av.FFmpegError:
                lost = min((packet.duration or 0) * tick, 1.0)
                due = None if due is None else due + lost
                yield lost
                continue
            for frame in frames:
                if not frame.sample_rate or not frame.samples:
                    continue
                time = None if frame.pts is None else frame.pts * tick
                if time is not None and due is not None and _GAP_SECONDS[0] < time - due < _GAP_SECONDS[1]:
                    yield time - due
                due = None if time is None else time + frame.samples / frame.sample_rate
                yield frame


def _decoded(path: Path, link: _Link, track: int) -> Iterator[Samples]:
    """Frames gathered into blocks, since Python is slow on thousands of small ones."""
    queue, rate = av.AudioFifo(), 8000
    for frame in _frames(path, link, track):
        if isinstance(frame, float):
            yield from _drain(queue)
            yield Samples(np.zeros((1, round(frame * rate)), np.float32), rate)
            continue
        frame.pts, rate = None, frame.sample_rate
        try:
            queue.write(frame)
        except ValueError:  # the rate, the channels or the sample type has changed
            yield from _drain(queue)
            queue = av.AudioFifo()
            queue.write(frame)
        if queue.samples >= _BLOCK:
            yield from _drain(queue)
    yield from _drain(queue)


def _drain(queue: av.AudioFifo) -> Iterator[Samples]:
    if not queue.samples or (frame := queue.read()) is None:
        return
    # FFmpeg's converter is slow to set up, so it gets only what PyAV cannot make an array of.
    if frame.format.name.startswith("s64") or (frame.format.is_planar and frame.layout.nb_channels >= 8):
        frame = av.AudioResampler("flt").resample(frame)[0]
    values = frame.to_ndarray()
    channels = values if frame.format.is_planar else values.reshape(frame.samples, -1).T
    with np.errstate(all="ignore"):  # damaged floats; they are zeroed later
        scaled = channels.astype(np.float32)
    if values.dtype.kind != "f":
        scaled = scaled / 2 ** (8 * values.itemsize - 1) - (values.dtype.kind == "u")
    yield Samples(scaled, frame.sample_rate)


def _mono(channels: NDArray) -> NDArray:
    channels = np.ascontiguousarray(channels)
    if not -_LOUDEST_SAMPLE < channels.min() <= channels.max() < _LOUDEST_SAMPLE:  # NaN fails these tests too
        channels = np.where(np.abs(channels) < _LOUDEST_SAMPLE, channels, 0)
    if len(channels) == 1:
        return channels[0]
    mix, powers = channels.sum(0), channels.var(1)
    return channels[powers.argmax()] if mix.var() < 0.25 * powers.max() else mix / len(channels)


def _mono_frame(samples: NDArray, rate: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples, np.float32)[None], "flt", "mono")
    frame.sample_rate = rate
    return frame


def _resampled(blocks: Iterable[Samples], rate: int) -> Iterator[NDArray]:
    resampler, source_rate, offset = av.AudioResampler(), None, None
    for block in blocks:
        if not block.channels.size:
            continue
        if block.rate != source_rate:
            yield from (frame.to_ndarray()[0] for frame in resampler.resample(None))
            resampler, source_rate = av.AudioResampler("flt", "mono", rate), block.rate
        samples = _mono(block.channels)
        # The offset glides from one block's mean to the next, so that removing it makes no clicks.
        mean = float(samples.mean())
        start, offset = mean if offset is None else offset, mean
        samples = samples - (start + np.arange(len(samples), dtype=np.float32) * ((mean - start) / len(samples)))
        yield from (frame.to_ndarray()[0] for frame in resampler.resample(_mono_frame(samples, block.rate)))
    yield from (frame.to_ndarray()[0] for frame in resampler.resample(None))
