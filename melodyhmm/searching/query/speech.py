"""Where a voice memo has talk and not the tune.

In speech the pitch never rests and the timbre changes with every sound. Some people sing like that too, so talk is only
what is plainly more so than the rest of the same recording.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.fitted import fitted

_GLIDE_SECONDS = 0.04  # to each side of a frame
_BAND_EDGES_HZ = (80, 400, 800, 1280, 1920, 2640, 3600)  # within a telephone's band, so that any recording has them
_WINDOW_SECONDS, _DEEPEST = 0.025, 8.0  # a band counts down to so many nats under the loudest
_SWITCH_COST = 4.0  # of a change between talk and tune, in seconds times talkiness
_PAUSE_SECONDS, _PAUSE_RELIEF = 0.5, 0.65  # what a pause takes off that, and a jump to another register
_JUMP_SEMITONES, _JUMP_RELIEF, _REGISTER_SECONDS = 8.0, 0.25, 0.6
_LEAST_CONTRAST, _SHORTEST_TUNE_SECONDS = 1.4, 1.5


def talkiness(samples: NDArray, rate: int, pitch: NDArray, hop: int) -> NDArray:
    """For each frame of ``pitch``: on average about 2 in speech, -3 in song and -5 in playing."""
    weights = [fitted("speech", "glide"), fitted("speech", "timbre")]
    return talk_features(samples, rate, pitch, hop) @ weights + fitted("speech", "bias")


def talk_features(samples: NDArray, rate: int, pitch: NDArray, hop: int) -> NDArray:
    """``[frames, 2]``: how much the pitch glides, in semitones, and how much the timbre changes, in nats."""
    size, reach = round(_WINDOW_SECONDS * rate), max(1, round(_GLIDE_SECONDS * rate / hop))
    spectrum = torch.stft(
        torch.from_numpy(samples), size, hop, window=torch.hann_window(size), pad_mode="constant", return_complex=True
    )
    edges = np.round(np.array(_BAND_EDGES_HZ) * size / rate).astype(int).clip(max=len(spectrum))
    power = np.pad(spectrum.abs().square().numpy(), ((1, 0), (0, 1))).cumsum(0, float)[edges, : len(pitch)]
    bands = np.log(np.diff(power, axis=0) + 1e-12)
    bands = np.maximum(bands, bands.max(0) - _DEEPEST)

    def change(rows: NDArray) -> NDArray:
        padded = np.pad(rows, ((0, 0), (reach, reach)), mode="edge")
        return np.abs(padded[:, 2 * reach :] - padded[:, : -2 * reach]).mean(0)

    glide, timbre = np.nan_to_num(change(pitch[None]), nan=1).clip(max=1), change(bands - bands.mean(0)).clip(max=2)
    return np.column_stack((glide, timbre))


def without_talk(pitch: NDArray, talkiness: NDArray, step: float) -> NDArray:
    """The pitch curve, with NaN wherever someone talks."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    if len(voiced) * step < _SHORTEST_TUNE_SECONDS:
        return pitch
    scores, costs = talkiness[voiced], _switch_costs(pitch[voiced], np.diff(voiced) * step, step)
    bar = max(0.0, scores.mean())
    for _ in range(2):
        talk = _best_labels((scores - bar) * step, costs)
        if not talk.any() or np.count_nonzero(~talk) * step < _SHORTEST_TUNE_SECONDS:
            return pitch
        of_talk, of_tune = scores[talk].mean(), scores[~talk].mean()
        bar = (of_talk + of_tune) / 2
    if of_talk - of_tune < _LEAST_CONTRAST or of_talk < 0:
        return pitch
    tune = pitch.copy()
    tune[voiced[talk]] = np.nan
    return tune


def _switch_costs(pitches: NDArray, gaps: NDArray, step: float) -> NDArray:
    """Between each voiced frame and the next."""
    reach, at = round(_REGISTER_SECONDS / step), np.arange(1, len(pitches))
    sums, low, high = (
        np.r_[0, pitches.cumsum(dtype=float)],
        (at - reach).clip(min=0),
        (at + reach).clip(max=len(pitches)),
    )
    jumps = np.abs((sums[high] - sums[at]) / (high - at) - (sums[at] - sums[low]) / (at - low))
    pause, jump = (gaps / _PAUSE_SECONDS).clip(max=1), (jumps / _JUMP_SEMITONES).clip(max=1)
    return _SWITCH_COST * (1 - _PAUSE_RELIEF * pause - _JUMP_RELIEF * jump)


def _best_labels(gains: NDArray, costs: NDArray) -> NDArray:
    """The frames to choose for the greatest sum of their ``gains``, less ``costs`` at each edge: two-state Viterbi."""
    leads = [float(gains[0])]  # of the best path that ends chosen, over the best that does not
    for gain, cost in zip(gains[1:].tolist(), costs.tolist(), strict=True):
        leads.append(gain + min(max(leads[-1], -cost), cost))
    chosen = [leads[-1] > 0]
    for lead, cost in zip(leads[-2::-1], costs[::-1].tolist(), strict=True):
        chosen.append(lead > -cost if chosen[-1] else lead > cost)
    return np.array(chosen[::-1])
