"""Model how long the states of a class's variable duration HMM last, at each value of its hidden tempo.

A *Z-state* is a note, an *S-state* is the move to a note, and a *filler* is whatever lies around the pattern. Lengths
are in *symbols*, of which there is one for each frame.
"""

import torch
from torch import Tensor

from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.semimarkov import GaussianDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.base import DurationsByTempo
from melodyhmm.semimarkov.logspace import IMPOSSIBLE

FILLER_SECONDS = 1.0  # the longest visit to a filler, which can follow itself


class LearnedLengths(DurationsByTempo):
    """The durations of a class's states, which are fitted to its clips.

    An S-state's length belongs to the player and the tracker, so the tempo stretches only the Z-states.

    Args:
        kinds: ``[states]``, each ``Z_STATE``, ``S_STATE`` or ``FILLER``.
        location: ``[states]`` centres at the middle tempo, in symbols or, with heavy tails, as their logarithms.
        log_scale: ``[states]`` logarithms of the spreads about those.
        settings: chooses the distribution, the longest lengths and the tempos.
        step: seconds for each symbol.
    """

    kinds: Tensor
    tempos: Tensor  # factors on the notes' lengths

    def __init__(
        self, kinds: Tensor, location: Tensor, log_scale: Tensor, settings: PatternSettings, step: float
    ) -> None:
        super().__init__()
        self.settings = settings
        self.step = step
        longest_seconds = max(settings.longest_z, settings.longest_s, FILLER_SECONDS)
        longest = max(1, round(longest_seconds / step))

        # The parameters are loaded, not given as arguments, which would round them on the way through exp and log.
        family = LogStudentDurations if settings.heavy_tails else GaussianDurations
        ones = torch.ones(len(kinds))
        self.distribution = family(ones, ones, longest, settings.min_spread)
        self.distribution.load_state_dict({"location": location, "log_scale": log_scale})

        self.register_buffer("kinds", kinds.clone())
        self.register_buffer("tempos", settings.tempos())

    @property
    def means(self) -> Tensor:
        """Each state's usual length at the middle tempo, in symbols, ``[states]``. With heavy tails it is a median."""
        location = self.distribution.location.detach()
        return location.exp() if self.settings.heavy_tails else location

    def forward(self) -> Tensor:
        """Return the log scores of 1 to ``longest`` symbols, ``[states, longest, tempos]``."""
        frames = self.distribution.frames
        is_note = (self.kinds == Z_STATE)[:, None, None]

        stretched = self.distribution.log_density(self._at_middle_tempo()).unflatten(1, (len(frames), -1))
        of_notes = stretched - self.tempos.log()  # a density that is stretched gets lower
        of_moves = self.distribution.log_density(frames)[..., None]
        table = torch.where(is_note, of_notes, of_moves)
        if self.settings.heavy_tails:  # against a background that is flat on the log scale, like the spotter's
            table = table + frames.log()[:, None] * is_note
        # A filler has no distribution of lengths. It pays a fixed cost for each second.
        table[self.kinds == FILLER] = -(self.settings.filler_cost or 0) * self.step * frames[:, None]

        is_too_long = frames > self._longest_of_each_state()[:, None]
        return table.masked_fill(is_too_long[..., None], IMPOSSIBLE)

    def estimate(self, counts: Tensor, prior: Tensor) -> None:
        """Fit the lengths to ``[states, longest, tempos]`` counts, and to ``[states, longest]`` imagined ones.

        The imagined ones are at the middle tempo. A filler's lengths are not fitted.
        """
        is_note = (self.kinds == Z_STATE)[:, None]
        stretched_counts = counts.flatten(1) * is_note
        plain_counts = counts.sum(2) * ~is_note + prior
        lengths = torch.cat((self._at_middle_tempo(), self.distribution.frames))
        all_counts = torch.cat((stretched_counts, plain_counts), 1)
        self.distribution.estimate(lengths, all_counts * (self.kinds != FILLER)[:, None])

    def _at_middle_tempo(self) -> Tensor:
        """Convert each length at each tempo to what it would be at the middle tempo, as ``[longest * tempos]``."""
        return (self.distribution.frames[:, None] / self.tempos).flatten()

    def _longest_of_each_state(self) -> Tensor:
        """Return the most symbols that each state may span, ``[states]``."""
        seconds = torch.where(self.kinds == FILLER, FILLER_SECONDS, self.settings.longest_s)
        seconds = torch.where(self.kinds == Z_STATE, self.settings.longest_z, seconds)
        return (seconds / self.step).round().clamp(min=1)
