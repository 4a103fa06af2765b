"""A semi-Markov model whose frame and boundary potentials come from a network, trained on labelled segments.

The recursions know no boundary potentials. So each state is two of theirs: a *head* of one frame, whose score includes
the boundary's, and a *body* for the rest of the segment. State ``j`` has head ``j`` and body ``states + j``.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.io.files import PathLike
from melodyhmm.semimarkov import saving
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.location_scale import LogNormalDurations
from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.observations import Lengths, Observations, whole_numbers
from melodyhmm.semimarkov.parameters import Values, as_tensor
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.trellis import Segmentation

Labels = Sequence[Values]  # for each sequence, rows of state, first frame and end frame
_HEADROOM = 1.5  # `longest`, over the longest labelled segment
_PRIOR_SIGMA = 0.4  # of the log of a duration


class SemiMarkovCRF(StateChain):
    """A conditional random field over segments: it labels sequences, and does not model the observations.

    A path scores its transitions, its durations, each frame's potential for its state, and a boundary potential at
    each frame where a segment begins.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column. A zero stays zero.
        durations: how many frames each state lasts.
        network: any module from ``[batch, frames, ...]`` to ``[batch, frames, columns]``. The first ``states`` columns
            are the frame potentials. One more is a boundary potential for all states, and ``states`` more are one each.
        background: the states that may last for any time, such as "none of these". Their durations are geometric.

    ``observations`` are as ``SemiMarkovModel`` takes them; the network sees zeros for padding and for missing values.
    ``labels`` has, for each sequence, rows of state, first frame and end frame. Frames in no row may have any state.

    Example:
        >>> model = SemiMarkovCRF.from_labels(torch.nn.Linear(features, states + 1), states, labels)
        >>> model.fit(sequences, labels)
        >>> model.decode(new_sequences)[0].probabilities
    """

    def __init__(
        self,
        initial: Values,
        transitions: Values,
        durations: Durations,
        network: nn.Module,
        background: Sequence[int] = (),
    ) -> None:
        super().__init__(initial, transitions, durations, None)
        states = len(self.log_final)
        self.durations, self.network = durations, network
        self.background = whole_numbers(as_tensor(list(background)), "background", 0, states - 1).tolist()
        self.staying_logits = nn.Parameter(torch.zeros(states))  # of a background state, from frame to frame

    @classmethod
    def from_labels(
        cls,
        network: nn.Module,
        states: int,
        labels: Labels,
        *,
        background: Sequence[int] = (),
        longest: int | None = None,
        prior: float = 0.5,
    ) -> Self:
        """A model whose transitions and log-normal durations are counted from ``labels``.

        ``longest`` is by default half as much again as the longest segment. ``prior`` is what an even guess is worth,
        in segments: of each transition, and of each state's duration.
        """
        require_number("states", states, 1, 10**6, whole=True)
        require_number("prior", prior, 1e-9, 1e9)
        tables = [_rows(rows, states, 2**62) for rows in labels]
        if not sum(map(len, tables)):
            raise ValueError("labels must hold at least one segment")
        moves = torch.full((states, states), float(prior))
        for kinds, starts, ends in (table.T for table in tables):
            touch = starts[1:] == ends[:-1]
            moves.index_put_((kinds[:-1][touch], kinds[1:][touch]), torch.ones(()), accumulate=True)
        kinds, starts, ends = torch.cat(tables).T
        frames, members = (ends - starts).float(), F.one_hot(kinds, states).T.float()
        counts, is_bounded = members.sum(1), ~torch.isin(kinds, torch.tensor(list(background), dtype=torch.int64))
        centres = (members @ frames.log() + prior * frames.log().mean() * (counts == 0)) / counts.clamp(min=prior)
        spreads = (members @ (frames.log() - centres[kinds]) ** 2 + prior * _PRIOR_SIGMA**2) / (counts + prior)
        longest = math.ceil(_HEADROOM * float((frames * is_bounded).max()) + 1) if longest is None else longest
        model = cls(
            counts + prior, moves, LogNormalDurations(centres.exp(), spreads.sqrt(), longest), network, background
        )
        model.staying_logits.data = ((members @ frames - counts + prior) / (counts + prior)).log()
        return model.to(next(network.parameters(), moves).device)

    @classmethod
    def load(cls, path: PathLike, network: nn.Module, durations: nn.Module | None = None) -> Self:  # type: ignore[override]
        """The model that ``save`` wrote. ``network`` must be like the one that it had, and gets its weights."""
        return saving.load(cls, SemiMarkovCRF, path, {"durations": durations, "network": network})

    def forward(self, observations: Observations, labels: Labels, lengths: Lengths = None) -> Tensor:
        """The same as ``log_likelihood``."""
        return self.log_likelihood(observations, labels, lengths)

    def log_likelihood(self, observations: Observations, labels: Labels, lengths: Lengths = None) -> Tensor:
        """The differentiable log probability of each sequence's ``labels``, ``[batch]``; ``-inf`` with no path."""
        scores, counts = self._scores(observations, lengths)
        if len(labels) != len(counts):
            raise ValueError(f"there are {len(counts)} sequences, and labels for {len(labels)}")
        states, allowed = len(self.log_final), torch.ones(scores.shape, dtype=torch.bool)
        for mask, rows, count in zip(allowed, labels, counts.tolist(), strict=True):
            table = _rows(rows, states, count).tolist()
            for _, _, end in table:
                mask[end : end + 1, states:] = False
            for state, start, end in table:
                mask[start:end] = False
                mask[start, state] = mask[start + 1 : end, states + state] = True
        labelled = scores.masked_fill(~allowed.to(scores.device), IMPOSSIBLE)
        totals = self._trellis(torch.cat((labelled, scores)), counts.repeat(2)).log_likelihood().view(2, -1)
        return (totals[0] - totals[1].nan_to_num(neginf=0.0)).to(scores.dtype)

    def fit(
        self,
        observations: Observations,
        labels: Labels,
        lengths: Lengths = None,
        *,
        steps: int = 200,
        batch_size: int = 8,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> list[float]:
        """Raise the likelihood of ``labels`` by AdamW, in the network, the transitions and the durations together.

        Each step takes ``batch_size`` whole sequences. Returns each step's log likelihood for a frame.
        """
        for name, number in (("steps", steps), ("batch_size", batch_size)):
            require_number(name, number, 1, 10**9, whole=True)
        padded, counts = self._padded(observations, lengths)
        if len(labels) != len(counts):
            raise ValueError(f"there are {len(counts)} sequences, and labels for {len(labels)}")
        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimiser, generator = torch.optim.AdamW(free, learning_rate), torch.Generator().manual_seed(seed)
        schedule, history = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), []
        self.train()
        try:
            with torch.enable_grad():
                for _ in range(steps):
                    chosen = torch.randperm(len(counts), generator=generator)[:batch_size].tolist()
                    sizes = counts[chosen]
                    fits = self(padded[chosen, : int(sizes.max())], [labels[at] for at in chosen], sizes)
                    if impossible := fits.isinf().nonzero()[:, 0].tolist():
                        raise ValueError(
                            f"the labels of sequence {chosen[impossible[0]]} have no path: a transition is forbidden, "
                            f"or a segment has over {len(self.durations.frames)} frames"
                        )
                    optimiser.zero_grad()
                    (loss := -fits.sum() / sizes.sum()).backward()
                    optimiser.step()
                    schedule.step()
                    history.append(-loss.item())
        finally:
            self.eval()
        return history

    @torch.no_grad()
    def decode(self, observations: Observations, lengths: Lengths = None) -> list[Segmentation]:
        """The most probable segmentation of each sequence, whose ``score`` is its log probability.

        A segment's ``probabilities`` is the posterior probability of its state, as a mean over its frames.
        """
        return self._decode(observations, lengths)[0]

    @torch.no_grad()
    def posteriors(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Each state's probability in each frame, ``[batch, frames, states]``; zero in padding."""
        scores, counts = self._scores(observations, lengths)
        occupied = self._trellis(scores, counts).expected_counts()[1].emissions
        return occupied.unflatten(2, (2, len(self.log_final))).sum(2).to(scores.dtype)

    def _decode(self, observations: Observations, lengths: Lengths) -> tuple[list[Segmentation], Tensor]:
        """With the posteriors of the heads and the bodies, ``[batch, frames, 2 * states]``."""
        trellis, states, found = self._trellis(*self._scores(observations, lengths)), len(self.log_final), []
        totals, counts = trellis.expected_counts()
        sums = F.pad(counts.emissions.unflatten(2, (2, states)).sum(2).cumsum(1), (0, 0, 1, 0)).cpu()
        for path, total, running in zip(trellis.decode(), totals.nan_to_num(neginf=0.0).tolist(), sums, strict=True):
            is_head = path.states < states
            kinds, starts = path.states[is_head], path.starts[is_head]
            ends = torch.cat((starts[1:], path.ends[-1:]))
            shares = ((running[ends, kinds] - running[starts, kinds]) / (ends - starts)).clamp(0, 1)
            found.append(Segmentation(path.score - total, kinds, starts, ends, probabilities=shares))
        return found, counts.emissions

    def _padded(self, observations: Observations, lengths: Lengths) -> tuple[Tensor, Tensor]:
        batch = self._batch(observations, lengths)
        frames = batch.frames.to(self.staying_logits.dtype) if batch.frames.is_floating_point() else batch.frames
        return batch.spread(frames.nan_to_num()), batch.lengths

    def _scores(self, observations: Observations, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """``[batch, frames, 2 * states]`` for the heads and the bodies, and the lengths."""
        padded, counts = self._padded(observations, lengths)
        given, states = self.network(padded), len(self.log_final)
        if given.shape not in [(*padded.shape[:2], columns) for columns in (states, states + 1, 2 * states)]:
            wanted = f"[batch, frames, {states}, {states + 1} or {2 * states}]"
            raise ValueError(f"the network must give {wanted} potentials, not {list(given.shape)}")
        if given.numel() and not given.detach().max() < torch.inf:
            raise ValueError("the network gave NaN or +inf")
        frames, boundaries = given[..., :states], given[..., states:]
        return torch.cat((frames + boundaries if boundaries.shape[2] else frames, frames), 2), counts

    def _trellis(self, scores: Tensor, lengths: Tensor) -> FrameTrellis:
        (initial, moves, _), lasting = self._log_moves(), F.pad(self.durations(), (0, 1), value=IMPOSSIBLE)
        is_open = torch.zeros(len(initial), dtype=torch.bool, device=initial.device)
        is_open[self.background] = True
        stay, leave = F.logsigmoid(self.staying_logits), F.logsigmoid(-self.staying_logits)
        one_frame = F.pad(lasting.new_zeros(len(initial), 1), (0, lasting.shape[1] - 2), value=IMPOSSIBLE)
        same = torch.full_like(moves, IMPOSSIBLE).fill_diagonal_(0)
        from_heads = (moves + leave.where(is_open, lasting[:, 0])[:, None], same + stay.where(is_open, 0)[:, None])
        from_bodies = (moves + leave.where(is_open, 0)[:, None], same + stay.where(is_open, IMPOSSIBLE)[:, None])
        potentials = Potentials(
            F.pad(initial, (0, len(initial)), value=IMPOSSIBLE),
            torch.cat((torch.cat(from_heads, 1), torch.cat(from_bodies, 1))),
            initial.new_zeros(2 * len(initial)),
            torch.cat((one_frame, one_frame.where(is_open[:, None], lasting[:, 1:]))),
            scores,
        )
        return FrameTrellis(potentials, lengths, censored=True)


def _rows(rows: Values, states: int, frames: int) -> Tensor:
    """One sequence's labels as ``[segments, 3]``, in order of time."""
    table = as_tensor(rows).cpu() if len(rows) else torch.zeros(0, 3)
    if table.dim() != 2 or table.shape[1] != 3:
        raise ValueError("a sequence's labels must be rows of state, first frame and end frame")
    kinds, spans = whole_numbers(table[:, :1], "a label's state", 0, states - 1), table[:, 1:]
    table = torch.cat((kinds, whole_numbers(spans, "a label's frames", 0, frames)), 1)
    table = table[table[:, 1].argsort()]
    if (table[:, 2] <= table[:, 1]).any() or (table[1:, 1] < table[:-1, 2]).any():
        raise ValueError("each label must end after its first frame, and must not overlap another")
    return table
