"""Labels for real backing, which has no score: what the network that heard only rendered scenes makes of it alone."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional as F

from melodyhmm.features import bands
from melodyhmm.features.trackers.lead.tracker import trained
from melodyhmm.features.trackers.voices.network import VoicesNetwork
from melodyhmm.features.trackers.voices.tracker import WEIGHTS
from melodyhmm.runtime.devices import CPU
from scripts.rendering.compose import SCALES, Key

ONSET_EMPHASIS = 3.0  # of an onset in a network's loss, since they are rare


@torch.inference_mode()
def labels(samples: NDArray) -> tuple[NDArray, NDArray]:
    """``[frames, WIDE_BANDS + 1]`` probabilities of the lead, and ``[frames, 2, WIDE_BANDS]`` of notes and onsets."""
    batch = torch.as_tensor(samples)[None, :-1]
    heard = trained(VoicesNetwork, WEIGHTS, CPU)(bands.log_spectrum(batch), bands.fine_spectrum(batch), compiled=True)
    roll = torch.stack((heard.notes[0], heard.onsets[0] - math.log(ONSET_EMPHASIS)), 1).sigmoid()
    return F.pad(heard.lead[0], (0, 1)).softmax(-1).half().numpy(), roll.numpy()


def key_of(notes: NDArray) -> tuple[Key, float]:
    """The major scale that holds most of ``[frames, WIDE_BANDS]`` notes, and its tuning in semitones."""
    levels, pitches = notes.sum(0), bands.LOWEST_WIDE_PITCH + np.arange(bands.WIDE_BANDS) / bands.BANDS_PER_SEMITONE
    # Bands are quarter tones, so they tell how far the tuning is off, but not to which side.
    off = np.arccos(np.clip(2 * levels @ np.cos(2 * np.pi * pitches) / levels.sum(), -1, 1)) / (2 * np.pi)

    def held(tonic: int, tuning: float) -> float:
        distances = (pitches[:, None] - tonic - tuning - np.array(SCALES[0]) + 6) % 12 - 6
        return levels @ (1 - 2 * np.abs(distances)).clip(0).sum(1) / 2

    tonic, tuning = max(((tonic, side * off) for tonic in range(12) for side in (-1, 1)), key=lambda key: held(*key))
    return Key(tonic, SCALES[0]), float(tuning)
