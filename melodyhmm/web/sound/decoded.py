"""Recordings that are decoded once into temporary files, so that any stretch of them can be read at once.

Seeking in compressed audio is inexact, so without this each request would decode its file from the start. The samples
are kept in *blocks*: 16-bit integers that are scaled to the block's own peak. That suits quiet and loud files alike,
and the peaks alone are enough to draw a long waveform.
"""

import math
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, NotReady
from melodyhmm.io.audio import stream_audio
from melodyhmm.output.excerpts import sound_of
from melodyhmm.store.recordings import Recording
from melodyhmm.workbench.served_files import content_key

RATE = 32_000  # Hz
BLOCK = 256  # samples
_FULL_SCALE = 32_767
_SAMPLE_BYTES = 2
_SYNTHESISED_SECONDS = 30  # notes are turned into sound in pieces of this length
_MOST_SECONDS = 8 * 3600  # of all the recordings that are kept, which is 1.8 GB; the latest is kept whatever its length
_MOST_RECORDINGS = 64  # each holds a file open


class DecodedSound:
    """One recording's samples at ``RATE``. A thread decodes them from the start on, and reading waits for it."""

    def __init__(self, recording: Recording) -> None:
        self.seconds = recording.seconds
        self._name = recording.name
        self._peaks = np.zeros(math.ceil(recording.seconds * RATE / BLOCK), np.float32)
        self._blocks_done = 0
        self._has_ended = False
        self._is_unwanted = False
        self._error: InputError | None = None
        self._changed = threading.Condition()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it has no name, so it goes with this object or the process)
        threading.Thread(target=self._decode, args=[recording], name="melodyhmm-decoding", daemon=True).start()

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def abandon(self) -> None:
        """Stop decoding. Whoever waits for the rest is told to ask again."""
        self._is_unwanted = True

    def wait_for(self, seconds: float, patience: float | None = None) -> None:
        """Wait until the sound is decoded up to a time, or raise ``NotReady`` after ``patience`` seconds."""
        needed = min(math.ceil(seconds * RATE / BLOCK), len(self._peaks))
        with self._changed:
            if not self._changed.wait_for(lambda: self._blocks_done >= needed or self._has_ended, patience):
                raise NotReady(f"the sound is being read: {self._blocks_done / len(self._peaks):.0%}")
            if self._error and self._blocks_done < needed:
                raise self._error

    def samples(self, first: int, count: int) -> NDArray:
        """Return ``[count]`` float32 samples from number ``first`` on, with silence outside what has been decoded."""
        first_block = max(0, first // BLOCK)
        with self._changed:
            last_block = min(-(-(first + count) // BLOCK), self._blocks_done)
            self._file.seek(first_block * BLOCK * _SAMPLE_BYTES)
            data = self._file.read(max(0, last_block - first_block) * BLOCK * _SAMPLE_BYTES)
        blocks = np.frombuffer(data, np.int16).reshape(-1, BLOCK)
        scales = self._peaks[first_block : first_block + len(blocks), None] / _FULL_SCALE
        inside = (blocks * scales).ravel()[max(0, first) - first_block * BLOCK :]
        samples = np.zeros(count, np.float32)
        room = samples[max(0, -first) :]
        room[: len(inside)] = inside[: len(room)]
        return samples

    @property
    def peaks(self) -> NDArray:
        """``[blocks]``, the greatest amplitude in each block; 0 where it has not been decoded."""
        return self._peaks

    def _decode(self, recording: Recording) -> None:
        """Decode the whole recording. An error is kept for those who wait."""
        try:
            rest = np.zeros(0, np.float32)
            for samples in _stream(recording):
                if self._is_unwanted:
                    raise NotReady("too many recordings are being read at once; try again")
                rest = np.concatenate((rest, samples))
                whole = len(rest) // BLOCK * BLOCK
                self._append(rest[:whole])
                rest = rest[whole:]
            self._append(np.pad(rest, (0, -len(rest) % BLOCK)))
        except InputError as error:
            self._error = error
        except OSError as error:
            self._error = FileError(self._name, f"its sound does not fit into the temporary folder: {error.strerror}")
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()

    def _append(self, samples: NDArray) -> None:
        """Store whole blocks. Any beyond the length that the index has for the recording are dropped."""
        blocks = samples.reshape(-1, BLOCK)[: len(self._peaks) - self._blocks_done]
        peaks = np.abs(blocks).max(1)
        integers = np.rint(blocks * (_FULL_SCALE / peaks.clip(min=1e-20))[:, None]).astype(np.int16)
        with self._changed:
            self._file.seek(self._blocks_done * BLOCK * _SAMPLE_BYTES)
            self._file.write(integers.tobytes())
            self._peaks[self._blocks_done : self._blocks_done + len(blocks)] = peaks
            self._blocks_done += len(blocks)
            self._changed.notify_all()


def _stream(recording: Recording) -> Iterator[NDArray]:
    """Yield a recording's samples from its start. A file of notes is synthesised."""
    if not recording.midi:
        yield from stream_audio(recording.source, RATE)
        return
    for start in range(0, math.ceil(recording.seconds), _SYNTHESISED_SECONDS):
        yield from sound_of(recording.source, RATE, [(start, start + _SYNTHESISED_SECONDS)])


class DecodedSounds:
    """The sounds of the recordings that were last asked for."""

    def __init__(self) -> None:
        self._sounds: OrderedDict[str, DecodedSound] = OrderedDict()
        self._lock = threading.Lock()

    def of(self, recording: Recording) -> DecodedSound:
        """Return a recording's sound at once, and start decoding it if need be."""
        key = content_key(recording)
        with self._lock:
            if key not in self._sounds or self._sounds[key].has_failed:
                self._sounds[key] = DecodedSound(recording)
            self._sounds.move_to_end(key)
            while len(self._sounds) > 1 and self._is_too_full():
                _, oldest = self._sounds.popitem(last=False)
                oldest.abandon()
            return self._sounds[key]

    def _is_too_full(self) -> bool:
        seconds = sum(sound.seconds for sound in self._sounds.values())
        return seconds > _MOST_SECONDS or len(self._sounds) > _MOST_RECORDINGS
