"""A collection's leading notes, end to end, with what each one says and where its phrases part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.sequences import Reference
from melodyhmm.align.notes import SHORTEST_GAP_SECONDS, Accuracy, NoteLine, line_of
from melodyhmm.align.windows import windows
from melodyhmm.errors import InputError
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.transcription import FINE, foreground, transcribe, without_octave_slips
from melodyhmm.io.voices import Voice
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import how_many_fit

MOST_NOTES = 200_000  # every note is compared with every other
_WIDEST_INTERVAL = 13  # semitones; wider ones are counted as one kind
_LEAST_REWARD, _MOST_REWARD = 0.35, 1.5
_PRIOR_COUNT = 20  # notes, for which a step's chance is that of any interval, whatever came before
_REST_WEIGHT = 2.0  # a rest parts phrases more than a held note of its length does
_LOCAL_NOTES = 12  # to each side, over which the usual length is taken


def notes_of(part: Part) -> Voice:
    """A recording is cut finely, since a player's ornaments come again with the notes."""
    if not isinstance(part, AudioPart):
        return part.notes
    pitch = foreground(part.store.read("pitch"), part.store.read("loudness"))
    return without_octave_slips(transcribe(pitch, part.frame_seconds, FINE))


@dataclass
class Lines:
    """``pieces`` has a number for each part. Parts that sound together share it."""

    line: NoteLine
    pieces: NDArray
    accuracy: Accuracy

    @classmethod
    def of(cls, voices: Sequence[Voice], pieces: Sequence[int], accuracy: Accuracy) -> "Lines":
        if (count := sum(len(voice.starts) for voice in voices)) > MOST_NOTES:
            limit = f"the limit is {MOST_NOTES:,}, or about 15 hours; choose fewer files with include="
            raise InputError(f"collection: its {count:,} notes are too many to compare with each other: {limit}")
        numbers = np.repeat(np.arange(len(voices)), [len(voice.starts) for voice in voices])
        notes = Voice(*(np.concatenate(column) for column in zip(*voices, strict=True)))
        return cls(line_of(numbers, numbers, notes, accuracy, 24), np.array(pieces), accuracy)

    def __len__(self) -> int:
        return len(self.line.parts)

    def stretches(self, notes: int, device: torch.device) -> list[tuple[int, Reference]]:
        """The reference in overlapping pieces that fit beside a pattern of so many ``notes``, with their origins."""
        size, overlap = how_many_fit(device, 24 * notes, cpu_bytes=2 << 20), 3 * notes
        return [
            (first, Reference(*(np.ascontiguousarray(table[..., first:last]) for table in self.line.reference)))
            for first, last in windows(len(self), max(size, 4 * overlap), overlap)
        ]

    def decoy(self) -> "Lines":
        """Random music that moves as this does: each note is one that follows the same pitch somewhere in it."""
        (starts, ends, pitches), parts = self.line.notes, self.line.parts
        gaps = np.where(np.diff(parts, append=-1) == 0, np.diff(starts, append=0), ends - starts)
        kinds = np.unique(pitches.round(), return_inverse=True)[1]
        followers = (np.argsort(kinds, kind="stable") + 1) % len(self)
        drawn = _walk(
            kinds, followers, np.r_[0, np.cumsum(np.bincount(kinds))], np.random.default_rng(0).random(len(self))
        )
        times = np.cumsum(gaps[drawn]) - gaps[drawn]
        notes = Voice(times, times + (ends - starts)[drawn], pitches[drawn])
        return Lines(line_of(parts, parts, notes, self.accuracy, 24), self.pieces, self.accuracy)

    @cached_property
    def surprisals(self) -> NDArray:
        """``[notes]`` nats: how rare each note's interval is in this music, after the interval before it."""
        kinds = 2 * _WIDEST_INTERVAL + 1
        steps = np.diff(self.line.notes.pitches, prepend=self.line.notes.pitches[:1])
        steps = steps.round().clip(-_WIDEST_INTERVAL, _WIDEST_INTERVAL).astype(int) + _WIDEST_INTERVAL
        before, usual = np.roll(steps, 1), np.bincount(steps, minlength=kinds) / len(steps)
        pairs = np.bincount(before * kinds + steps, minlength=kinds**2).reshape(kinds, kinds)
        shares = (pairs + _PRIOR_COUNT * usual) / (pairs.sum(1, keepdims=True) + _PRIOR_COUNT)
        return -np.log(shares[before, steps])

    @cached_property
    def rewards(self) -> NDArray:
        """What each note earns when it comes again; about 1. A scale or a drum's beat earns little."""
        return (self.surprisals / max(self.surprisals.mean(), 1e-3)).clip(_LEAST_REWARD, _MOST_REWARD)

    @cached_property
    def breaks(self) -> NDArray:
        """``[notes + 1]``: the pause before each note, held or silent, over the usual one. Infinite between parts."""
        (starts, ends, _), edges = self.line.notes, self.line.edges
        gaps = np.diff(starts, append=ends[-1]).clip(SHORTEST_GAP_SECONDS)
        rests = (np.r_[starts[1:], 0] - ends).clip(0)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, _LOCAL_NOTES, "edge"), 2 * _LOCAL_NOTES + 1)
        breaks = np.r_[0, (gaps + _REST_WEIGHT * rests) / np.median(around, 1)]
        breaks[edges] = np.inf
        return breaks


@kernel()
def _walk(kinds: NDArray, followers: NDArray, edges: NDArray, draws: NDArray) -> NDArray:
    notes = np.zeros(len(draws), np.int64)
    for at in range(1, len(draws)):
        kind = kinds[notes[at - 1]]
        notes[at] = followers[edges[kind] + int(draws[at] * (edges[kind + 1] - edges[kind]))]
    return notes
