"""The input ``files``: the user's own features, from ``NAME.features.npz`` beside each recording.

Such a file has the arrays ``features``, ``[frames, columns]``, and ``step``, the seconds from one frame to the next.
"""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.curves import resampled
from melodyhmm.learning.inputs.base import Input, Manner, Times, frame_means, steps_in
from melodyhmm.store.recordings import Recording

_SUFFIX = ".features.npz"
_UNREADABLE = (KeyError, ValueError, TypeError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_MOST_COLUMNS = 4096
_SLACK = 0.05  # the share of a recording's length by which that of its features may differ, besides the next
_SLACK_SECONDS = 1.0
_SAMPLED_RECORDINGS = 50  # from which the columns' scales are measured
_SAMPLED_FRAMES = 2000  # of each
_FARTHEST = 6.0  # standard deviations, at which a value is cut off
_AVERAGED_FRAMES = 1.5  # where a step has at least so many frames they are averaged, and else they are interpolated
_NOISE = 0.2  # the standard deviation of the noise that training adds, in those of a column


@dataclass(frozen=True)
class FileInput(Input):
    """Its values are the user's columns, standardised.

    Attributes:
        means, deviations: Each column's mean and standard deviation in the examples.
    """

    name = "files"
    means: Sequence[float]
    deviations: Sequence[float]

    def __post_init__(self) -> None:
        is_paired = 0 < len(self.means) == len(self.deviations) <= _MOST_COLUMNS
        if not is_paired or not np.isfinite([self.means, self.deviations]).all() or min(self.deviations) <= 0:
            raise InputError("the scales of the features are malformed")

    @classmethod
    def suiting(cls, clips: Sequence[Clip]) -> "FileInput":
        """Measure the columns in a sample of the clips' recordings."""
        recordings = list(dict.fromkeys(clip.recording for clip in clips if clip.recording))
        samples: list[NDArray] = []
        for recording in recordings[:: -(-len(recordings) // _SAMPLED_RECORDINGS)]:
            with _opened(recording, samples[0].shape[1] if samples else None) as (table, _):
                samples.append(_finite(table[:: -(-len(table) // _SAMPLED_FRAMES)], recording))
        sample = np.concatenate(samples)
        deviations = np.where(np.ptp(sample, axis=0) > 0, sample.std(0), 1.0)
        return cls(sample.mean(0).tolist(), deviations.tolist())

    def read(self, recording: Recording, spans: Sequence[Times], step: float) -> Iterator[Tensor]:
        with _opened(recording, len(self.means)) as (table, own_step):

            def values_at(frames: NDArray) -> Tensor:
                """Read and standardise some frames. Beyond the table's ends, its first and its last are held."""
                rows = _finite(table[frames.clip(0, len(table) - 1)], recording)
                standardised = (rows - self.means) / self.deviations
                return torch.from_numpy(standardised.clip(-_FARTHEST, _FARTHEST)).float()

            for start, end in spans:
                steps = steps_in((start, end), step)
                if step >= _AVERAGED_FRAMES * own_step:
                    frames = np.arange(round(start / own_step), round((start + steps * step) / own_step))
                    yield resampled(values_at(frames).T, steps).T
                else:
                    middles = start + (np.arange(steps) + 0.5) * step
                    fractions, before = _fractions_and_wholes(middles / own_step - 0.5)
                    yield torch.lerp(values_at(before), values_at(before + 1), fractions[:, None])

    def silence(self) -> Tensor:
        """Return the mean, since what silence looks like in the user's features is not known."""
        return torch.zeros(len(self.means))

    def sounding(self, values: Tensor) -> Tensor:
        return torch.ones_like(values[:, 0], dtype=torch.bool)

    def disturbed(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return values + _NOISE * torch.randn(values.shape, generator=generator)

    def features(self, values: Tensor, manner: Manner) -> Tensor:
        return frame_means(values)


def features_file(recording: Recording) -> Path | None:
    """Find a recording's features, as ``take.wav.features.npz`` or ``take.features.npz``."""
    source = recording.source
    if not isinstance(source, Path):
        return None
    paths = (source.with_name(name + _SUFFIX) for name in (source.name, stem_of(source)))
    return next((path for path in paths if path.is_file()), None)


def _fractions_and_wholes(positions: NDArray) -> tuple[Tensor, NDArray]:
    wholes = np.floor(positions)
    return torch.from_numpy(positions - wholes).float(), wholes.astype(int)


@contextmanager
def _opened(recording: Recording, columns: int | None) -> Iterator[tuple[NDArray, float]]:
    """Open and check a recording's features, and give their ``[frames, columns]`` table and their step in seconds.

    NumPy cannot map an array inside an archive, so the table is unpacked to disk and mapped from there.
    """
    path = features_file(recording)
    if path is None:
        raise FileError(recording.name, f"inputs=files needs {stem_of(Path(recording.name))}{_SUFFIX} beside it")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                step = float(np.load(archive.extract("step.npy", folder)).item())
                table = np.load(archive.extract("features.npy", folder), mmap_mode="r")
        except _UNREADABLE as error:
            problem = f"it must be saved by numpy.savez, with numbers as `features` and `step`: {error}"
            raise FileError(recording.name, f"{path.name}: {problem}") from None
        if misfit := _problem_with(table, step, recording.seconds, columns):
            raise FileError(recording.name, f"{path.name}: {misfit}")
        yield table, step


def _problem_with(table: NDArray, step: float, seconds: float, columns: int | None) -> str | None:
    """Say why a table cannot be the features of a recording of so many ``seconds``, if it cannot."""
    if table.ndim != 2 or not table.size or table.dtype.kind not in "fiub":
        return f"`features` must be real numbers, [frames, columns], and is {table.dtype} {list(table.shape)}"
    if not abs(len(table) * step - seconds) <= _SLACK * seconds + _SLACK_SECONDS or not step > 0:
        lengths = f"{len(table)} frames of {step:g} s do not fill a recording of {seconds:.1f} s"
        return f"{lengths}; `features` is [frames, columns], and `step` is in seconds"
    if table.shape[1] > _MOST_COLUMNS:
        return f"it has {table.shape[1]} columns, and the limit is {_MOST_COLUMNS}"
    if columns is not None and table.shape[1] != columns:
        return f"it has {table.shape[1]} columns, and the examples have {columns}"
    return None


def _finite(rows: NDArray, recording: Recording) -> NDArray:
    """Copy rows of features out of their file as floats, and refuse any that are not finite."""
    floats = np.array(rows, np.float64)
    if not np.isfinite(floats).all():
        raise FileError(recording.name, f"its {_SUFFIX} has NaN or infinite values; put numbers in their place")
    return floats
