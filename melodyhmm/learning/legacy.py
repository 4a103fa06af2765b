"""Reading classifiers of format versions 1 to 3, with the networks that only version 3 has.

Those files must give the answers that they always gave, so no number here may change. Nothing here is trained.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.frame_network import Trunk, seeded, two_blocks
from melodyhmm.features.parts import Part
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored
from melodyhmm.learning import pinned, storing
from melodyhmm.learning.clips import Clip, leading_part
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.curves import (
    PITCH,
    VOICED,
    curve_of,
    raw_rows,
    reach_seconds,
    resampled,
    soft_bins,
    without_dynamics,
)
from melodyhmm.learning.decoding import Guess, decode
from melodyhmm.learning.ensemble import mean_opinion, surest_mean
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Times, as_frames, frame_means
from melodyhmm.learning.labeller import by_frame, decoder_on
from melodyhmm.learning.scorers import ExemplarScorer, Scorer
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.store.recordings import Recording, has_dynamics

# What the networks read.
_REGISTER_SEMITONES = 9
_NEAR_SEMITONES = 5
_COLUMNS = 5 * STEPS_A_FRAME + (2 * _REGISTER_SEMITONES + 1) + 1 + (2 * _NEAR_SEMITONES + 1)
_SURROUNDING_FRAMES = 25  # over which the frame network's reference pitch is averaged
_FINAL_FRAMES = 6  # whose median is the clip network's reference pitch
_CLIP_STEPS = 96
_FINE_CLIP_STEPS = 256  # from which those are drawn
_CLIP_STARTS = (0.0, 0.03, 0.07)  # shares of a clip, from each of which the clip networks hear it

# The labeller's hearings and weights, which mean what they do in `ensemble.py` and `decoding.py`.
_HEARINGS = ((1, 1, 0), (0.8, 1, 0), (1.25, 1, 0), (1, 0.82, 0), (1, 1.22, 0), (1, 1, -1), (1, 1, 1))
_RARITY_WEIGHT = 0.5
_BOUNDARY_WEIGHT = 0.9
_SEGMENT_REWARD = 4.2


def version_of(stored: Stored) -> int:
    """Tell the format version of a classifier's file by what it has."""
    for version, key in ((4, "weights"), (3, "labelling"), (2, "shapes")):
        if key in stored.details:
            return version
    return 1


def read_old_committee(path: PathLike, stored: Stored, tracker: Analyser | None) -> Committee:
    """Build the committee of a file of version 1, 2 or 3."""
    details = stored.details
    labels = storing.read_labels(stored)
    scorers = storing.read_pitch_scorers(stored)
    # Before version 3, a better match in the next exemplar can hide one.
    scorers["exemplars"] = ExemplarScorer(
        stored.arrays["exemplars"], len(labels), details["step"], version_of(stored) == 3
    )
    weights = {"vdhmms": 1.0, "exemplars": float(details["exemplar_weight"])}
    if "clip_networks" in details:
        scorers["networks"] = _read_clip_scorer(stored, len(labels))
        weights["networks"] = float(details["clip_networks"]["weight"])
    if "shapes" in details:
        weights["shapes"] = float(details["shape_weight"])
    labeller = _read_labeller(stored, len(labels)) if "labeller" in details else None
    committee = Committee(labels, storing.read_tracker(path, stored, tracker), scorers, weights, labeller)
    committee.background = storing.read_background(stored, committee.shapes)
    return committee


def _features(curves: Tensor, reference: Tensor) -> Tensor:
    """Turn ``[batch, 4, steps]`` into features, with the pitch as it is and from a ``[batch, frames or 1]`` pitch."""
    pitch, voiced, loudness, onsets = curves.unbind(1)
    slope = torch.tanh(2 * pitch.diff(prepend=pitch[:, :1]))
    by_step = as_frames(torch.stack((pitch / 4, slope, voiced, loudness, onsets), 2))
    register = frame_means(pitch)
    nearby = register - reference
    columns = (
        by_step,
        soft_bins(register, _REGISTER_SEMITONES),
        nearby[..., None] / 3,
        soft_bins(nearby, _NEAR_SEMITONES),
    )
    return torch.cat(columns, 2)


class _OldFrameNetwork(nn.Module):
    """Maps ``[batch, 4, steps]`` curves to ``[batch, frames, classes + 2]`` logits."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.trunk = Trunk(_COLUMNS)
        self.spread = nn.Linear(Trunk.COARSE, Trunk.GROUP * Trunk.FINE)
        self.fine = nn.Sequential(two_blocks(Trunk.FINE), nn.LayerNorm(Trunk.FINE), nn.Linear(Trunk.FINE, classes + 2))
        self.coarse = nn.Linear(Trunk.COARSE, classes + 1)

    def forward(self, curves: Tensor) -> Tensor:
        steps = curves.shape[2]
        whole = F.pad(curves, (0, -steps % (STEPS_A_FRAME * Trunk.GROUP)), mode="replicate")
        pitch = frame_means(whole[:, PITCH])[:, None]
        nearby = F.avg_pool1d(pitch, _SURROUNDING_FRAMES, 1, _SURROUNDING_FRAMES // 2, count_include_pad=False)
        frames, groups = self.trunk(_features(whole, nearby[:, 0]))
        by_frames = self.fine(frames + self.spread(groups).view_as(frames))
        by_groups = F.pad(self.coarse(groups), (0, 1)).repeat_interleave(Trunk.GROUP, 1)
        return (by_frames + by_groups)[:, : steps // STEPS_A_FRAME]


class _OldDecodingWeights(nn.Module):
    """The decoder's network. The frame networks are stored as its parts."""

    log_shares: Tensor

    def __init__(self, networks: int, classes: int) -> None:
        super().__init__()
        self.networks = nn.ModuleList(_OldFrameNetwork(classes) for _ in range(networks))
        self.register_buffer("log_shares", torch.zeros(classes + 1))

    @torch.no_grad()
    def hear(self, curve: Tensor) -> Tensor:
        """Hear a ``[4, steps]`` curve, as ``Ensemble.hear`` does."""
        frames = curve.shape[1] // STEPS_A_FRAME
        hearings = []
        for speed, intervals, key in _HEARINGS:
            played = resampled(curve, STEPS_A_FRAME * max(1, round(frames / speed))).clone()
            played[PITCH] = played[PITCH] * intervals + key
            hearings.append(mean_opinion(torch.cat([network(played[None]) for network in self.networks]), frames))
        return surest_mean(torch.stack(hearings))

    def forward(self, heard: Tensor) -> Tensor:
        frames = pinned.FRAME_WEIGHT * (heard[..., :-1].clamp(min=1e-12).log() - _RARITY_WEIGHT * self.log_shares)
        boundaries = _BOUNDARY_WEIGHT * heard[..., -1:] + _SEGMENT_REWARD
        return torch.cat((frames[..., :-1], frames[..., -1:].expand_as(frames), boundaries), 2)


@dataclass(eq=False)
class _OldLabeller:
    """The ``Labelling`` of version 3. ``step`` is in seconds, and ``dynamics`` is as in ``PitchInput``."""

    decoder: SemiMarkovCRF
    step: float
    dynamics: bool
    from_clips: bool

    @property
    def frame_seconds(self) -> float:
        return STEPS_A_FRAME * self.step

    @property
    def calibration(self) -> str:
        return "labelling_from_clips" if self.from_clips else "labelling"

    def guesses(self, recording: Recording, spans: Sequence[Times], device: torch.device) -> Iterator[list[Guess]]:
        part = leading_part(recording)
        decoder = decoder_on(self.decoder, device)
        assert isinstance(decoder.network, _OldDecodingWeights)
        for start, end in spans:
            curve = self._curve(part, start, end, self.dynamics and has_dynamics(recording))
            sounding = by_frame(curve[VOICED] > 0)
            yield decode(decoder, decoder.network.hear(curve.to(device)), sounding).guesses if sounding.any() else []

    def _curve(self, part: Part, start: float, end: float, dynamics: bool) -> Tensor:
        """Read the ``[4, steps]`` curve between two times."""
        reach = reach_seconds(self.step)
        origin = max(0.0, start - 2 * reach)
        curve = curve_of(raw_rows(part, origin, end + 2 * reach, dynamics), round(reach / part.frame_seconds))
        first = round((start - origin) / part.frame_seconds)
        last = round((min(end, part.seconds) - origin) / part.frame_seconds)
        wanted = curve[:, first:last]
        steps = round(wanted.shape[1] * part.frame_seconds / self.step)
        return resampled(wanted, steps) if steps else wanted[:, :0]


def _read_labeller(stored: Stored, classes: int) -> _OldLabeller:
    details = stored.details["labeller"]
    require_number("networks", details["networks"], 1, storing.MOST_NETWORKS, whole=True)
    require_number("step", details["step"], 1e-3, 100)
    weights = seeded(partial(_OldDecodingWeights, details["networks"], classes), 0)
    decoder = storing.blank_decoder(weights, classes, details["longest"])
    storing.fill(decoder, "labeller.", stored.arrays)
    return _OldLabeller(decoder, float(details["step"]), bool(details["dynamics"]), bool(details["from_clips"]))


class _ClipNetwork(nn.Module):
    """Maps ``[batch, 4, _CLIP_STEPS]`` curves and their ``[batch]`` log lengths to ``[batch, classes]`` logits."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.trunk = Trunk(_COLUMNS + 2)
        self.readout = nn.Linear(2 * Trunk.COARSE, classes)

    def forward(self, curves: Tensor, log_lengths: Tensor) -> Tensor:
        ending = frame_means(curves[:, PITCH])[:, -_FINAL_FRAMES:]
        final_pitch = ending.sort(1).values[:, (_FINAL_FRAMES - 1) // 2, None]
        features = _features(curves, final_pitch)
        place = torch.linspace(-1, 1, features.shape[1], device=curves.device).expand(len(curves), -1)
        place_and_length = torch.stack((place, log_lengths[:, None].expand_as(place)), 2)
        _, groups = self.trunk(torch.cat((features, place_and_length), 2))
        return self.readout(torch.cat((groups.mean(1), groups.amax(1)), 1))


@dataclass(eq=False)
class _ClipScorer(Scorer):
    """Gives the clip networks' mean log probability. ``log_length`` is that of the usual example's seconds."""

    networks: nn.ModuleList
    log_length: float
    dynamics: bool

    @torch.no_grad()
    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        trimmed = [_voiced_curve(clip) for clip in clips]
        seconds = [curve.shape[1] * clip.row_seconds for curve, clip in zip(trimmed, clips, strict=True)]
        log_lengths = (torch.tensor([math.log(own) for own in seconds]) - self.log_length).to(device)
        curves = torch.stack([resampled(curve, _FINE_CLIP_STEPS) for curve in trimmed])
        curves = (curves if self.dynamics else without_dynamics(curves)).to(device)
        networks = self.networks if device.type == "cpu" else copy.deepcopy(self.networks).to(device)
        opinions = []
        for start in _CLIP_STARTS:
            cut = _cut_from(curves, start)
            opinions += [network(cut, log_lengths).log_softmax(1) for network in networks]
        return torch.stack(opinions).mean(0).double().cpu().numpy()


def _voiced_curve(clip: Clip) -> Tensor:
    """Make a clip's curve, from its first voiced frame to its last."""
    curve = curve_of(clip.rows, clip.rows.shape[1])
    voiced = curve[VOICED].nonzero()[:, 0]
    return curve[:, voiced[0] : voiced[-1] + 1] if len(voiced) else curve


def _cut_from(curves: Tensor, start: float) -> Tensor:
    """Sample curves from a share ``start`` of their length on, with the pitch counted from the mean of that part."""
    positions = torch.linspace(start, 1, _CLIP_STEPS, device=curves.device) * (curves.shape[2] - 1.01)
    cut = torch.lerp(curves[..., positions.long()], curves[..., positions.long() + 1], positions.frac())
    voiced = cut[:, VOICED]
    cut[:, PITCH] -= (cut[:, PITCH] * voiced).sum(1, keepdim=True) / (voiced.sum(1, keepdim=True) + 1e-3)
    return cut


def _read_clip_scorer(stored: Stored, classes: int) -> _ClipScorer:
    details = stored.details["clip_networks"]
    require_number("networks", details["networks"], 1, storing.MOST_NETWORKS, whole=True)
    networks = nn.ModuleList(seeded(partial(_ClipNetwork, classes), 0) for _ in range(details["networks"]))
    storing.fill(networks, "clips.", stored.arrays)
    return _ClipScorer(networks, float(details["log_length"]), bool(details["dynamics"]))
