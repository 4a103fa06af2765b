"""Decoding a media file into blocks of samples, with the channels and the rate that the file has.

Whatever is lost to damage becomes silence, so that the later sound keeps its time. A link is one of the whole streams
that follow one another in a chained Ogg file, or all of any other file. A frame is FFmpeg's unit of decoded samples.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.io.containers import UNKNOWN_FORMAT, FileLink, links_of, open_container, read_packets
from melodyhmm.io.files import open_regular
from melodyhmm.io.samples import BLOCK_SAMPLES, HIGHEST_RATE, LOWEST_RATE, Samples, resample_to_mono
from melodyhmm.io.steadiness import steady_seconds

_SHORTEST_GAP_SECONDS = 0.05  # a smaller jump in the timestamps is rounding
_LONGEST_GAP_SECONDS = 600.0  # a larger jump is a new clock
_LONGEST_PACKET_SECONDS = 1.0  # a damaged packet may claim any duration
_RATE_OF_OPENING_SILENCE = 8000  # Hz, for a gap before the first frame has told the file's rate
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _AudioTrackChoice:
    """The hand-set numbers by which one of a file's audio tracks is chosen.

    Attributes:
        judged_seconds: How much of each track, from its start, is searched for music.
        judging_rate: The rate in Hz at which tracks are judged. A low one is quick, and keeps the lower partials.
        more_musical: A track is passed over if another has more than this many times its seconds of music.
        silent_peak: The amplitude, of a full scale of 1, up to which a track is silent.
    """

    judged_seconds: float = 600
    judging_rate: int = 4000
    more_musical: float = 1.5
    silent_peak: float = 1e-4


_TRACK_CHOICE = _AudioTrackChoice()


def decode_file(path: Path) -> Iterator[Samples]:
    """Yield a file's sound in blocks, or raise ``FileError``. Of several audio tracks, one is chosen.

    FFmpeg keeps the first link's decoder for the whole of a chained Ogg file, so each link is opened afresh. A link
    that cannot be read is left out with a warning.
    """
    links = links_of(path)
    for link in links:
        try:
            yield from _decode_track(path, link, _choose_track(path, link))
        except FileError as error:
            if len(links) > 1:
                logger.warning("left out the stream at byte %d of %s", link.start, error)
            elif error.reason == UNKNOWN_FORMAT:
                yield from _decode_by_libsndfile(path, error)
            else:
                raise


def _decode_by_libsndfile(path: Path, refusal: FileError) -> Iterator[Samples]:
    """Decode a file that FFmpeg does not recognise, and raise FFmpeg's ``refusal`` if libsndfile fails too.

    FFmpeg refuses some Ogg files over a flaw in their tags, which libvorbis passes over.
    """
    import soundfile

    with open_regular(path) as file:
        try:
            with soundfile.SoundFile(file) as sound:
                if not LOWEST_RATE <= sound.samplerate <= HIGHEST_RATE:
                    raise refusal
                block_length = max(1, BLOCK_SAMPLES // sound.channels)
                while True:
                    block = sound.read(block_length, "float32", always_2d=True)
                    if len(block) == 0:
                        return
                    yield Samples(block.T, sound.samplerate)
        except (soundfile.SoundFileError, TypeError):
            raise refusal from None


def _choose_track(path: Path, link: FileLink) -> int:
    """Return the index of the audio track to decode, in a file that may have several, as a video can.

    It is the default track, which players would choose, unless that one is silent or another has far more music.
    """
    with open_container(path, link) as container:
        is_default = [bool(stream.disposition & av.stream.Disposition.default) for stream in container.streams.audio]
    if len(is_default) < 2:
        return 0
    defaults_first = sorted(range(len(is_default)), key=lambda track: not is_default[track])
    music_seconds = {track: _seconds_of_music(path, link, track) for track in defaults_first}
    most_music = max(music_seconds.values())
    for track in defaults_first:
        has_enough_music = _TRACK_CHOICE.more_musical * music_seconds[track] >= most_music
        if has_enough_music and _is_audible(path, link, track):
            return track
    return 0


def _seconds_of_music(path: Path, link: FileLink, track: int) -> float:
    """Estimate the seconds of music in the opening of an audio track, as the time for which its partials hold still."""
    blocks = resample_to_mono(_decode_track(path, link, track), _TRACK_CHOICE.judging_rate)
    return steady_seconds(blocks, _TRACK_CHOICE.judging_rate, _TRACK_CHOICE.judged_seconds)


def _is_audible(path: Path, link: FileLink, track: int) -> bool:
    """Check whether any channel of an audio track ever swings by more than silence does."""
    for block in _decode_track(path, link, track):
        peak_to_peak = np.ptp(block.channels, axis=1).max()
        if peak_to_peak > 2 * _TRACK_CHOICE.silent_peak:
            return True
    return False


def _decode_track(path: Path, link: FileLink, track: int) -> Iterator[Samples]:
    """Yield one audio track in blocks of about ``BLOCK_SAMPLES``, which are gathered from FFmpeg's small frames."""
    queue = av.AudioFifo()
    rate = _RATE_OF_OPENING_SILENCE
    for frame in _frames_and_gaps(path, link, track):
        if isinstance(frame, float):
            gap_seconds = frame
            yield from _drain(queue)
            yield Samples(np.zeros((1, round(gap_seconds * rate)), np.float32), rate)
            continue
        rate = frame.sample_rate
        frame.pts = None  # the queue would refuse timestamps that do not follow on
        try:
            queue.write(frame)
        except ValueError:  # the rate, the channels or the sample type has changed
            yield from _drain(queue)
            queue = av.AudioFifo()
            queue.write(frame)
        if queue.samples >= BLOCK_SAMPLES:
            yield from _drain(queue)
    yield from _drain(queue)


def _frames_and_gaps(path: Path, link: FileLink, track: int) -> Iterator[av.AudioFrame | float]:
    """Yield a track's decoded frames and, as a number of seconds, each stretch that was lost between them."""
    with open_container(path, link) as container:
        stream = container.streams.audio[track]
        if stream.codec_context is None:
            return
        tick_seconds = float(stream.time_base or 0)
        # The time at which the next frame should start. It is unknown after a frame that has no timestamp.
        due: float | None = (container.start_time or 0) / av.time_base
        for packet in read_packets(container, stream):
            try:
                frames = stream.decode(packet)
            except av.FFmpegError:
                lost_seconds = min((packet.duration or 0) * tick_seconds, _LONGEST_PACKET_SECONDS)
                if due is not None:
                    due += lost_seconds
                yield lost_seconds
                continue
            for frame in frames:
                if not frame.sample_rate or not frame.samples:
                    continue
                if frame.pts is None:
                    due = None
                else:
                    start = frame.pts * tick_seconds
                    if due is not None and _SHORTEST_GAP_SECONDS < start - due < _LONGEST_GAP_SECONDS:
                        yield start - due
                    due = start + frame.samples / frame.sample_rate
                yield frame


def _drain(queue: av.AudioFifo) -> Iterator[Samples]:
    """Empty the queue, and yield what it held as one block, if it held anything."""
    frame = queue.read() if queue.samples else None
    if frame is not None:
        yield _samples_of(frame)


def _samples_of(frame: av.AudioFrame) -> Samples:
    """Convert a frame of any sample format to float32, with integers scaled to the range from -1 to 1."""
    # FFmpeg's converter is slow to set up, so it gets only what PyAV cannot make an array of.
    if frame.format.name.startswith("s64") or (frame.format.is_planar and frame.layout.nb_channels >= 8):
        frame = av.AudioResampler("flt").resample(frame)[0]
    values = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(frame.samples, -1).T
    with np.errstate(all="ignore"):  # damaged floats; they are zeroed later
        channels = values.astype(np.float32)
    if values.dtype.kind != "f":
        full_scale = 2 ** (8 * values.itemsize - 1)
        channels /= full_scale
    if values.dtype.kind == "u":  # silence is at half of the range
        channels -= 1
    return Samples(channels, frame.sample_rate)
