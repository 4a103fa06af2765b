"""How long the states of a class's model last, at each value of its hidden tempo."""

import torch
from torch import Tensor

from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.semimarkov import GaussianDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.base import DurationsByTempo
from melodyhmm.semimarkov.logspace import IMPOSSIBLE

FILLER_SECONDS = 1.0


class LearnedLengths(DurationsByTempo):
    """``location`` and ``log_scale`` are the ``[states]`` parameters of a distribution, in symbols of ``step`` seconds.

    An S-state's length belongs to the player and the tracker, so the tempo stretches only the Z-states.
    """

    kinds: Tensor
    tempos: Tensor

    def __init__(
        self, kinds: Tensor, location: Tensor, log_scale: Tensor, settings: PatternSettings, step: float
    ) -> None:
        super().__init__()
        self.settings, self.step = settings, step
        distribution, ones = LogStudentDurations if settings.heavy_tails else GaussianDurations, torch.ones(len(kinds))
        longest = max(1, round(max(settings.longest_z, settings.longest_s, FILLER_SECONDS) / step))
        self.distribution = distribution(ones, ones, longest, settings.min_spread)
        self.distribution.load_state_dict({"location": location, "log_scale": log_scale})
        self.register_buffer("kinds", kinds.clone())
        self.register_buffer("tempos", settings.tempos())

    @property
    def means(self) -> Tensor:
        return (self.distribution.location.exp() if self.settings.heavy_tails else self.distribution.location).detach()

    def forward(self) -> Tensor:
        settings, is_z, is_filler, frames = (
            self.settings,
            self.kinds == Z_STATE,
            self.kinds == FILLER,
            self.distribution.frames,
        )
        notes = self.distribution.log_density(self._unstretched).unflatten(1, (len(frames), -1)) - self.tempos.log()
        table = torch.where(is_z[:, None, None], notes, self.distribution.log_density(frames)[..., None])
        if settings.heavy_tails:  # against a background that is flat on the log scale, like the spotter's
            table = table + frames.log()[:, None] * is_z[:, None, None]
        table[is_filler] = -(settings.filler_cost or 0) * self.step * frames[:, None]
        seconds = torch.where(is_z, settings.longest_z, torch.where(is_filler, FILLER_SECONDS, settings.longest_s))
        return table.masked_fill((frames > (seconds / self.step).round().clamp(min=1)[:, None])[..., None], IMPOSSIBLE)

    def estimate(self, counts: Tensor, prior: Tensor) -> None:
        """From ``[states, longest, tempos]`` counts, and ``[states, longest]`` imagined ones at the middle tempo."""
        is_z = (self.kinds == Z_STATE)[:, None]
        counts = torch.cat((counts.flatten(1) * is_z, counts.sum(2) * ~is_z + prior), 1)
        self.distribution.estimate(
            torch.cat((self._unstretched, self.distribution.frames)), counts * (self.kinds != FILLER)[:, None]
        )

    @property
    def _unstretched(self) -> Tensor:
        return (self.distribution.frames[:, None] / self.tempos).flatten()
