"""The real sound that ``scripts.fetch_sound`` unpacked, as samples."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import av
import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import stream_audio

_SPEEDS = 2.5  # semitones to either side
_QUIET = 0.15  # of a recording's level


def samples_of(path: Path) -> NDArray:
    """Mono, at ``SAMPLE_RATE``."""
    if path.suffix != ".g722":
        return np.concatenate(list(stream_audio(path, SAMPLE_RATE)))
    with av.open(str(path), format="g722") as container:  # it has no header, and only this rate
        return np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)]) / np.float32(1 << 15)


@cache
def backing_tracks(sound: Path) -> list[NDArray]:
    """Each at unit level. They are decoded once, and kept in ``sound``."""
    if not (kept := sound / "decoded").is_dir():
        with TemporaryDirectory(dir=sound) as work:
            (partial := Path(work, kept.name)).mkdir()
            for number, path in enumerate(sorted(sound.glob("backing/*/*"))):
                with suppress(FileError):
                    samples = samples_of(path)
                    np.save(partial / f"{number:03}.npy", (samples / samples.std()).astype(np.float16))
            if not kept.is_dir():  # another renderer may have been quicker
                partial.rename(kept)
    return [np.load(path, mmap_mode="r") for path in sorted(kept.glob("*.npy"))]


def backing(rng: Generator, sound: Path, seconds: float) -> NDArray:
    """A stretch of real music, a little faster or slower, so that it may be in any key and tuning."""
    count, tracks = round(seconds * SAMPLE_RATE), backing_tracks(sound)
    taken = 256 * round(count * 2 ** (rng.uniform(-_SPEEDS, _SPEEDS) / 12) / 256)  # a length that transforms quickly
    while True:
        track = tracks[rng.integers(len(tracks))]
        first = rng.integers(max(1, len(track) - taken))
        stretch = torch.as_tensor(track[first : first + taken].astype(np.float32))
        if len(stretch) == taken and stretch.std() > _QUIET:
            return torch.fft.irfft(torch.fft.rfft(stretch), count).numpy()
