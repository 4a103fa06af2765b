"""A semi-Markov model made of an initial, a transition, a duration and an emission part."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.semimarkov.durations import Durations
from melodyhmm.semimarkov.emissions import Emissions
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, Values, log_of, normalise, reestimate
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis, Potentials
from melodyhmm.semimarkov.recursions.trellis import Segmentation

Observations = Tensor | Sequence[Tensor]
Lengths = Tensor | Sequence[int] | None


class SemiMarkovModel(nn.Module):
    """A hidden Markov model whose states last for explicit durations.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column. A zero forbids a transition, and stays zero
            in fitting. A row of zeros is a state with no way out.
        durations: how many frames each state lasts.
        emissions: what each state emits in a frame.
        final: ``[states]`` weights of the state in which a sequence ends; by default any state may.
        censored: whether a sequence may stop in the middle of a segment, as a recording of a process does.

    The methods take ``observations`` as a padded ``[batch, frames, ...]`` tensor with ``[batch]`` ``lengths``, or as a
    list of ``[frames, ...]`` tensors. An empty sequence has no path.
    """

    def __init__(
        self,
        initial: Values,
        transitions: Values,
        durations: Durations,
        emissions: Emissions,
        final: Values | None = None,
        censored: bool = True,
    ) -> None:
        super().__init__()
        self.initial_logits = nn.Parameter(log_of(initial, "initial", 1))
        self.transition_logits = nn.Parameter(log_of(transitions, "transitions", 2))
        self.log_final: Tensor
        states = len(self.initial_logits)
        self.register_buffer("log_final", log_of([1.0] * states if final is None else final, "final", 1))
        self.durations, self.emissions, self.censored = durations, emissions, censored
        sizes = (*self.transition_logits.shape, len(durations()), len(self.log_final))
        if set(sizes) != {states}:
            raise ValueError(f"initial has {states} states, but transitions, durations and final have sizes {sizes}")

    @property
    def initial(self) -> Tensor:
        return normalise(self.initial_logits).exp()

    @property
    def transitions(self) -> Tensor:
        return normalise(self.transition_logits).exp()

    def forward(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """The same as ``log_likelihood``."""
        return self.log_likelihood(observations, lengths)

    def log_likelihood(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """The differentiable log probability of each sequence, ``[batch]``; ``-inf`` where there is no path."""
        frames, inside = self._flatten(observations, lengths)
        return FrameTrellis(self._potentials(frames, inside), inside.sum(1), self.censored).log_likelihood()

    @torch.no_grad()
    def decode(self, observations: Observations, lengths: Lengths = None) -> list[Segmentation]:
        """The most probable segmentation of each sequence."""
        frames, inside = self._flatten(observations, lengths)
        return FrameTrellis(self._potentials(frames, inside), inside.sum(1), self.censored).decode()

    def posteriors(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Each state's probability in each frame, ``[batch, frames, states]``; zero in padding and with no path."""
        return self._expect(*self._flatten(observations, lengths), FrameTrellis.log_likelihood)[1].emissions

    def fit(
        self,
        observations: Observations,
        lengths: Lengths = None,
        method: str = "em",
        monitor: ConvergenceMonitor | None = None,
    ) -> ConvergenceMonitor:
        """Re-estimate every part in place, from all paths (``"em"``) or from the best ones (``"viterbi"``).

        Returns the monitor, whose ``history`` holds the total log probability before each update.
        """
        objectives = {"em": FrameTrellis.log_likelihood, "viterbi": FrameTrellis.best_path_score}
        if method not in objectives:
            raise ValueError(f"method must be 'em' or 'viterbi', not {method!r}")
        frames, inside = self._flatten(observations, lengths)
        monitor = monitor or ConvergenceMonitor()
        while not monitor.done:
            scores, counts = self._expect(frames, inside, objectives[method])
            if (scores == IMPOSSIBLE).any():
                raise ValueError(f"the model has no path for sequence {int(scores.argmin())}")
            monitor.record(float(scores.sum()))
            with torch.no_grad():
                self.initial_logits.copy_(reestimate(self.initial_logits, counts.initial))
                self.transition_logits.copy_(reestimate(self.transition_logits, counts.transitions))
                self.durations.update(counts.durations)
                self.emissions.update(frames, counts.emissions[inside])
        return monitor

    @torch.no_grad()
    def sample(self, frames: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw ``[frames, ...]`` observations and their ``[frames]`` states; fewer if a state has no way out."""
        durations, transitions, following = self.durations().exp(), self.transitions, self.initial
        labels: list[int] = []
        while len(labels) < frames and following.sum() > 0:
            state = int(torch.multinomial(following, 1, generator=generator))
            labels += [state] * (1 + int(torch.multinomial(durations[state], 1, generator=generator)))
            following = transitions[state]
        states = torch.tensor(labels[:frames], dtype=torch.int64, device=durations.device)
        return self.emissions.sample(states, generator), states

    def _flatten(self, observations: Observations, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """The frames that are not padding, ``[total, ...]``, and where they lie, ``[batch, frames]``."""
        if isinstance(observations, list | tuple):
            if lengths is not None or not observations:
                raise ValueError("a list of sequences must not be empty, and takes no lengths")
            lengths = [len(sequence) for sequence in observations]
            observations = pad_sequence([torch.as_tensor(sequence) for sequence in observations], batch_first=True)
        padded = torch.as_tensor(observations, device=self.log_final.device)
        if padded.dim() < 2:
            raise ValueError("observations must have shape [batch, frames, ...]; put a single sequence in a list")
        batch, longest = padded.shape[:2]
        counts = torch.as_tensor([longest] * batch if lengths is None else lengths, device=padded.device)
        if counts.shape != (batch,) or (counts < 0).any() or (counts > longest).any():
            raise ValueError(f"lengths must be {batch} numbers from 0 to {longest}")
        inside = torch.arange(longest, device=padded.device) < counts[:, None]
        frames = padded[inside]
        if not frames.isfinite().all():
            raise ValueError("observations must be finite")
        return frames, inside

    def _potentials(self, frames: Tensor, inside: Tensor) -> Potentials:
        scores = self.emissions(frames)
        if scores.shape != (len(frames), len(self.log_final)):
            raise ValueError(f"emissions must give [frames, {len(self.log_final)}] scores, not {list(scores.shape)}")
        emissions = scores.new_zeros(*inside.shape, scores.shape[1]).masked_scatter(inside[..., None], scores)
        tables = (normalise(self.initial_logits), normalise(self.transition_logits), self.log_final, self.durations())
        initial, transitions, final, durations = (table.to(scores.dtype) for table in tables)
        return Potentials(initial, transitions, final, durations, emissions)

    def _expect(
        self, frames: Tensor, inside: Tensor, objective: Callable[[FrameTrellis], Tensor]
    ) -> tuple[Tensor, Potentials]:
        with torch.no_grad():
            potentials = self._potentials(frames, inside)
        return expected_counts(potentials, inside.sum(1), self.censored, objective)


def expected_counts(
    potentials: Potentials, lengths: Tensor, censored: bool, objective: Callable[[FrameTrellis], Tensor]
) -> tuple[Tensor, Potentials]:
    """The E-step: each sequence's objective, and its gradient, which is how often each potential is used."""
    with torch.enable_grad():
        leaves = Potentials(*(table.detach().requires_grad_() for table in potentials))
        # With each frame's best score taken out, alpha stays small enough for float32 on long sequences.
        peaks = leaves.emissions.detach().amax(2, keepdim=True).nan_to_num(neginf=0.0)
        scores = objective(FrameTrellis(leaves._replace(emissions=leaves.emissions - peaks), lengths, censored))
        if not scores.requires_grad:
            return scores, Potentials(*map(torch.zeros_like, leaves))
        counts = torch.autograd.grad(scores[scores > IMPOSSIBLE].sum(), list(leaves), materialize_grads=True)
    inside = torch.arange(peaks.shape[1], device=peaks.device) < lengths[:, None]
    return scores.detach() + (peaks[..., 0] * inside).sum(1), Potentials(*counts)
