"""Labelling a stretch of a recording: the frame networks give potentials, and a semi-Markov model decodes them."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.features.parts import Part
from melodyhmm.learning import pinned
from melodyhmm.learning.augmenting import Material
from melodyhmm.learning.curves import PITCH, VOICED, curve_of, raw_rows, resampled
from melodyhmm.learning.material import segments_of
from melodyhmm.learning.networks import STEPS_A_FRAME, FrameNetwork
from melodyhmm.semimarkov import SemiMarkovCRF, functional
from melodyhmm.semimarkov.crf import crf_potentials

LONGEST_FRAMES = 400  # of a segment
_PRIOR = 0.2  # segments, for each transition
_LEAST_MASS = 0.004  # of an edge that is considered
_RIGHT_OVERLAP, _SHARPNESS = 0.5, 20.0


class Decoded(NamedTuple):
    kind: int  # the class's number
    start: float  # seconds
    end: float
    posterior: float  # that the truth has a segment of this class, which overlaps this one by half of their union
    agreement: float  # the networks' own mean probability of the class in it


class FrameScorer(nn.Module):
    """The networks' mean opinion of a curve, as the potentials of each class and of none after each class.

    They hear it at several tempos, keys and sizes of interval, and the ways of which they are surest count. That adapts
    them to a new performer.
    """

    log_shares: Tensor  # of the training frames, for each class and for none

    def __init__(self, networks: Sequence[FrameNetwork], log_shares: Tensor) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.register_buffer("log_shares", log_shares)

    def hear(self, curve: Tensor) -> Tensor:
        """``[4, steps]`` to ``[frames, classes + 2]``: the probabilities, and last the logit of a boundary."""
        frames, hearings = curve.shape[1] // STEPS_A_FRAME, []
        for speed, size, key in pinned.HEARINGS:
            heard = resampled(curve, STEPS_A_FRAME * max(1, round(frames / speed))).clone()
            heard[PITCH] = heard[PITCH] * size + key
            logits = torch.cat([network(heard[None]) for network in self.networks])
            mean = torch.cat((logits[..., :-1].softmax(2), logits[..., -1:]), 2).mean(0)
            hearings.append(resampled(mean.T, frames).T)
        stacked = torch.stack(hearings)
        return stacked[stacked[..., :-1].amax(2).mean(1).topk(pinned.SUREST_HEARINGS).indices].mean(0)

    def forward(self, heard: Tensor) -> Tensor:
        classes = len(self.log_shares) - 1
        frames = pinned.FRAME_WEIGHT * (heard[..., :-1].clamp(min=1e-12).log() - pinned.RARITY_WEIGHT * self.log_shares)
        boundaries = pinned.BOUNDARY_WEIGHT * heard[..., -1:] + pinned.SEGMENT_REWARD
        return torch.cat((frames, frames[..., -1:].expand(-1, -1, classes), boundaries), 2)


@dataclass(eq=False)
class Labeller:
    model: SemiMarkovCRF
    step: float  # seconds a step of a curve
    dynamics: bool  # whether it learned from recordings that have loudness
    from_clips: bool  # whether it saw too little of what real recordings have between the figures

    @classmethod
    def counted(
        cls, networks: Sequence[FrameNetwork], pieces: Sequence[Material], classes: int, *settings: float | bool
    ) -> "Labeller":
        """With the order and the lengths of the segments in ``pieces``."""
        log_counts = torch.cat([piece.classes for piece in pieces]).bincount(minlength=classes + 1).clamp(min=1).log()
        labels = [segments_of(piece, classes) for piece in pieces]
        longest = max((last - first for rows in labels for kind, first, last in rows if kind < classes), default=1)
        model = SemiMarkovCRF.from_labels(
            FrameScorer(networks, log_counts - log_counts.mean()),
            2 * classes + 1,
            labels,
            background=range(classes, 2 * classes + 1),
            longest=min(2 * longest + 2, LONGEST_FRAMES),
            prior=_PRIOR,
        )
        return cls(model.eval(), *settings)  # type: ignore[arg-type]

    @property
    def potentials(self) -> FrameScorer:
        assert isinstance(self.model.network, FrameScorer)
        return self.model.network

    @property
    def frame_seconds(self) -> float:
        return STEPS_A_FRAME * self.step

    @torch.no_grad()
    def decode(self, part: Part, start: float, end: float, dynamics: bool, device: torch.device) -> list[Decoded]:
        """The segments between two times, in order. Neighbours may overlap a little."""
        curve = recording_curve(part, start, end, self.step, dynamics and self.dynamics)
        if curve.shape[1] < STEPS_A_FRAME or not curve[VOICED].any():
            return []
        here = self if device.type == "cpu" else replace(self, model=copy.deepcopy(self.model).to(device))
        model = here.model
        heard, seconds = here.potentials.hear(curve.to(device)), self.frame_seconds
        potentials = crf_potentials(model, here.potentials(heard[None]))
        (path,) = functional.viterbi(**potentials)
        counts = functional.expected_counts(**potentials)
        heads = counts.boundaries[0].cpu().numpy()  # the probability that a segment of each state begins at a frame
        bodies = counts.frames[0].cpu().numpy() - heads  # and that one goes on there
        shares, voiced, found = heard.cpu().numpy(), curve[VOICED].numpy(), []
        for kind, first, last in zip(*(row.tolist() for row in (path.states, path.starts, path.ends)), strict=True):
            if kind < shares.shape[1] - 2 and voiced[STEPS_A_FRAME * first : STEPS_A_FRAME * last].any():
                first, last, posterior = _best_edges(
                    heads[:, kind], bodies[:, kind], first, last, len(model.durations.frames)
                )
                agreement = float(shares[first:last, kind].mean())
                found.append(Decoded(kind, start + first * seconds, start + last * seconds, posterior, agreement))
        return found


def recording_curve(part: Part, start: float, end: float, step: float, dynamics: bool) -> Tensor:
    """``[4, steps]`` between two times. It does not depend on where they lie."""
    reach = max(pinned.CURVE_REACH_SECONDS, pinned.CURVE_REACH_STEPS * step)
    origin, last = max(0.0, start - 2 * reach), min(end, part.seconds)
    curve = curve_of(raw_rows(part, origin, end + 2 * reach, dynamics), round(reach / part.frame_seconds))
    wanted = curve[:, round((start - origin) / part.frame_seconds) : round((last - origin) / part.frame_seconds)]
    steps = round(wanted.shape[1] * part.frame_seconds / step)
    return resampled(wanted, steps) if steps else wanted[:, :0]


def _best_edges(heads: NDArray, bodies: NDArray, first: int, last: int, longest: int) -> tuple[int, int, float]:
    """The edges of a decoded segment that most probably overlap the true one by half, and that probability.

    A figure's start is often unclear, and then the best path's lies at one end of what is likely.
    """
    inside = first + int((heads[first:last] + bodies[first:last]).argmax())
    occupied, following = heads[inside] + bodies[inside], slice(inside, inside + longest)
    leaving = (heads + bodies)[following] - np.r_[bodies[1:], 0][following]
    # How far back the segment that holds this frame begins, and how far on it ends.
    back, on = (
        np.diff(np.minimum(np.cumsum(masses.clip(min=0)), occupied), prepend=0) / occupied
        for masses in (heads[max(0, inside - longest) : inside + 1][::-1], leaving)
    )
    befores, afters = (np.flatnonzero(masses >= min(_LEAST_MASS, masses.max())) for masses in (back, on))
    after, tried = min(int(np.searchsorted(np.cumsum(on), 0.5)), len(on) - 1), np.arange(befores[-1] + 1)[:, None, None]
    shared, spanned = (pick(tried, befores[:, None]) + pick(after, afters) + 1 for pick in (np.minimum, np.maximum))
    right = 1 / (1 + np.exp(-_SHARPNESS * (shared / spanned - _RIGHT_OVERLAP)))
    chances = (right * back[befores, None] * on[afters]).sum((1, 2))
    return inside - int(chances.argmax()), inside + after + 1, float(occupied * chances.max())


def stretches_of(seconds: float, frame_seconds: float) -> Iterator[tuple[float, float, float, float]]:
    """A recording in pieces: the start and the end of each, and those of the part that it answers for."""
    length, margin = pinned.WINDOW_FRAMES * frame_seconds, pinned.MARGIN_FRAMES * frame_seconds
    count = max(1, round(seconds / length))
    for first, last in ((at * length, (at + 1) * length if at + 1 < count else np.inf) for at in range(count)):
        yield max(0.0, first - margin), min(seconds, last + margin), first, last
