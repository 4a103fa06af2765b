"""Find where a voice memo has talk and not the tune.

In speech the pitch never rests and the timbre changes with every sound. Some people sing like that too, so talk is only
what is plainly more so than the rest of the same recording.

A pitch curve is ``[frames]`` MIDI numbers, with NaN wherever a frame is unvoiced. A frame's *talkiness* is a fitted
score of how much it sounds like speech.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.fitted import fitted
from melodyhmm.searching.query.switching import choose_frames


@dataclass(frozen=True)
class _TalkSettings:
    """The hand-set numbers by which talk is told from a tune."""

    # These shape the features. The weights of `talkiness` must be fitted again after any change to them.
    change_seconds: float = 0.04  # a change is measured from so long before a frame to as long after it
    window_seconds: float = 0.025  # the window of the spectrum that gives the timbre
    # These lie within a telephone's band, so that any recording has them.
    band_edges_hz: tuple[int, ...] = (80, 400, 800, 1280, 1920, 2640, 3600)
    deepest_band: float = 8.0  # a band's log power is floored at so many nats under the loudest band's
    most_glide: float = 1  # semitones, so that a leap between notes counts as no more than a glide
    most_timbre_change: float = 2  # nats

    # These say where talk may begin or end.
    switch_cost: float = 4.0  # the cost of a change between talk and tune, in seconds times talkiness
    pause_seconds: float = 0.5  # a pause so long earns all of `pause_relief`
    pause_relief: float = 0.65  # the share of the cost that a pause takes off
    jump_semitones: float = 8.0  # a jump of register so wide earns all of `jump_relief`
    jump_relief: float = 0.25  # the share of the cost that a jump takes off
    register_seconds: float = 0.6  # the register on each side is the mean pitch of so many voiced seconds

    # These say whether there is any talk.
    rounds: int = 2  # how often frames are labelled, and the threshold is moved to half way between talk and tune
    least_contrast: float = 1.4  # the talk's mean talkiness must exceed the tune's by so much
    shortest_tune_seconds: float = 1.5  # if fewer voiced seconds would be left, nothing is taken out


_SETTINGS = _TalkSettings()


def talkiness(samples: NDArray, rate: int, pitch: NDArray, hop: int) -> NDArray:
    """Score how much each frame sounds like talk: on average about 2 in speech, -3 in song and -5 in playing.

    The arguments are those of ``talk_features``, and the result is ``[frames]``.
    """
    weights = [fitted("speech", "glide"), fitted("speech", "timbre")]
    return talk_features(samples, rate, pitch, hop) @ weights + fitted("speech", "bias")


def talk_features(samples: NDArray, rate: int, pitch: NDArray, hop: int) -> NDArray:
    """Measure how much the pitch glides around each frame, in semitones, and how much the timbre changes, in nats.

    Args:
        samples: The recording.
        rate: Its samples a second.
        pitch: Its pitch curve.
        hop: The samples from one frame of that curve to the next.

    Returns:
        ``[frames, 2]``: the glide, and then the change of timbre. A frame near an unvoiced one counts as gliding fully.
    """
    reach = max(1, round(_SETTINGS.change_seconds * rate / hop))
    glide = np.nan_to_num(_change_across(pitch[None], reach), nan=_SETTINGS.most_glide)
    timbre_change = _change_across(_timbre(samples, rate, hop, len(pitch)), reach)
    return np.column_stack((glide.clip(max=_SETTINGS.most_glide), timbre_change.clip(max=_SETTINGS.most_timbre_change)))


def _timbre(samples: NDArray, rate: int, hop: int, frames: int) -> NDArray:
    """Compute the log power of a few wide bands, less their mean in each frame, as ``[bands, frames]``."""
    size = round(_SETTINGS.window_seconds * rate)
    spectrum = torch.stft(
        torch.from_numpy(samples), size, hop, window=torch.hann_window(size), pad_mode="constant", return_complex=True
    )
    edge_bins = np.round(np.array(_SETTINGS.band_edges_hz) * size / rate).astype(int).clip(max=len(spectrum))
    # A row of zeros starts the sums. A column is added since a window of odd size may give one frame too few.
    power = np.pad(spectrum.abs().square().numpy(), ((1, 0), (0, 1)))
    power_below_edges = power.cumsum(0, float)[edge_bins, :frames]
    levels = np.log(np.diff(power_below_edges, axis=0) + 1e-12)
    levels = np.maximum(levels, levels.max(0) - _SETTINGS.deepest_band)
    return levels - levels.mean(0)


def _change_across(rows: NDArray, reach: int) -> NDArray:
    """Measure the absolute change from ``reach`` frames before each frame to ``reach`` frames after it.

    ``rows`` is ``[rows, frames]``, and the result is the mean over the rows, ``[frames]``.
    """
    padded = np.pad(rows, ((0, 0), (reach, reach)), mode="edge")
    before = padded[:, : -2 * reach]
    after = padded[:, 2 * reach :]
    return np.abs(after - before).mean(0)


def without_talk(pitch: NDArray, talkiness: NDArray, frame_seconds: float) -> NDArray:
    """Return the pitch curve with NaN wherever someone talks, given each frame's ``talkiness``.

    The curve is returned as it is unless some of it is plainly talk, and enough of it is not.
    """
    voiced = np.flatnonzero(~np.isnan(pitch))
    if len(voiced) * frame_seconds < _SETTINGS.shortest_tune_seconds:
        return pitch
    scores = talkiness[voiced]
    switch_costs = _switch_costs(pitch[voiced], np.diff(voiced) * frame_seconds, frame_seconds)
    # Frames above the threshold count towards talk. Each round moves it to midway between the two groups' means.
    threshold = max(0.0, scores.mean())
    for _ in range(_SETTINGS.rounds):
        is_talk = choose_frames((scores - threshold) * frame_seconds, switch_costs)
        tune_seconds = np.count_nonzero(~is_talk) * frame_seconds
        if not is_talk.any() or tune_seconds < _SETTINGS.shortest_tune_seconds:
            return pitch
        mean_of_talk = scores[is_talk].mean()
        mean_of_tune = scores[~is_talk].mean()
        threshold = (mean_of_talk + mean_of_tune) / 2
    if mean_of_talk - mean_of_tune < _SETTINGS.least_contrast or mean_of_talk < 0:
        return pitch
    tune = pitch.copy()
    tune[voiced[is_talk]] = np.nan
    return tune


def _switch_costs(pitches: NDArray, gaps: NDArray, frame_seconds: float) -> NDArray:
    """Compute the cost of a change between talk and tune from each voiced frame to the next, as ``[voiced - 1]``.

    A pause or a jump of register makes it cheaper. ``pitches`` are those of the voiced frames, and ``gaps`` are the
    seconds between them.
    """
    jumps = _register_jumps(pitches, round(_SETTINGS.register_seconds / frame_seconds))
    pause_share = (gaps / _SETTINGS.pause_seconds).clip(max=1)
    jump_share = (jumps / _SETTINGS.jump_semitones).clip(max=1)
    return _SETTINGS.switch_cost * (1 - _SETTINGS.pause_relief * pause_share - _SETTINGS.jump_relief * jump_share)


def _register_jumps(pitches: NDArray, reach: int) -> NDArray:
    """Measure the change of register between each frame and the next, in semitones, as ``[frames - 1]``.

    This is the distance between the mean of the ``reach`` pitches before that point and the mean of those after it.
    """
    running_sums = np.r_[0, pitches.cumsum(dtype=float)]
    cuts = np.arange(1, len(pitches))
    firsts = (cuts - reach).clip(min=0)
    ends = (cuts + reach).clip(max=len(pitches))
    mean_before = (running_sums[cuts] - running_sums[firsts]) / (cuts - firsts)
    mean_after = (running_sums[ends] - running_sums[cuts]) / (ends - cuts)
    return np.abs(mean_after - mean_before)
