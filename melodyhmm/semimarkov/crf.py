"""A semi-Markov model whose frame and boundary potentials come from a network, trained on labelled segments.

A *potential* is a log score that need not be normalised. ``functional`` says how they add up to the score of a path.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.io.files import PathLike
from melodyhmm.semimarkov import functional, saving
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.batching import pad, run_network, similar_lengths
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.location_scale import LogNormalDurations
from melodyhmm.semimarkov.labels import Labels, count_labels, label_masks
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, widened
from melodyhmm.semimarkov.observations import Lengths, Observations, read_sequences, whole_numbers
from melodyhmm.semimarkov.parameters import Values, as_tensor
from melodyhmm.semimarkov.recursions.trellis import Segmentation


class SemiMarkovCRF(StateChain):
    """A conditional random field over segments: it labels sequences, and does not model the observations.

    A path scores its transitions, its durations, each frame's potential for its state, and a boundary potential at
    each frame where a segment begins. The last segment may be cut short by the sequence's end.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column. A zero stays zero.
        durations: How many frames each state lasts.
        network: Any module from ``[batch, frames, ...]`` to ``[batch, frames, columns]``. The first ``states`` columns
            are the frame potentials. One more is a boundary potential for all states, and ``states`` more are one each.
        background: The states that may last for any time, such as "none of these". Their durations are geometric.

    ``observations`` are as ``SemiMarkovModel`` takes them, and the network sees zeros for missing values. ``labels``
    has, for each sequence, rows of state, first frame and end frame. Frames in no row may have any state.

    Padding never changes a result. If the network's ``forward`` has an argument named ``lengths``, it gets padded
    batches with their ``[batch]`` lengths, and must ignore the padding. Any other network gets only sequences of one
    length at a time.

    A network may have a stride, and so give fewer frames than it gets. Labels, durations and results then all count
    the network's output frames. If such a network takes ``lengths``, it should return ``(potentials, lengths)``.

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
        self.durations = durations
        self.network = network
        self.background = whole_numbers(as_tensor(list(background)), "background", 0, states - 1).tolist()
        self.staying_logits = nn.Parameter(torch.zeros(states))  # a background state's log odds of going on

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
        """Build a model on the network's device, with transitions and log-normal durations counted from ``labels``.

        Args:
            network: The module that gives the potentials, as the class describes it.
            states: The number of states.
            labels: For each sequence, rows of state, first frame and end frame.
            background: The states that may last for any time.
            longest: The most frames that the other states can last; by default about 1.5 times their longest segment.
            prior: A pseudo-count, in segments, for each transition and for each state's duration.
        """
        require_number("states", states, 1, 10**6, whole=True)
        require_number("prior", prior, 1e-9, 1e9)
        counted = count_labels(labels, states, background, prior)
        durations = LogNormalDurations(counted.median, counted.sigma, counted.longest if longest is None else longest)
        model = cls(counted.segments, counted.transitions, durations, network, background)
        model.staying_logits.data = counted.staying_logits
        return model.to(next(network.parameters(), counted.transitions).device)

    @classmethod
    def load(cls, path: PathLike, network: nn.Module, durations: nn.Module | None = None) -> Self:  # type: ignore[override]
        """Read a model that ``save`` wrote, on the CPU and in evaluation mode.

        ``network`` must be like the one that the model had, and gets its weights.
        """
        return saving.load(cls, SemiMarkovCRF, path, {"durations": durations, "network": network}).eval()

    def forward(self, observations: Observations, labels: Labels, lengths: Lengths = None) -> Tensor:
        """Return ``log_likelihood``."""
        return self.log_likelihood(observations, labels, lengths)

    def log_likelihood(self, observations: Observations, labels: Labels, lengths: Lengths = None) -> Tensor:
        """Return the differentiable log probability of each sequence's ``labels``, ``[batch]``.

        It is ``-inf`` if no path agrees with the labels.
        """
        sequences, _ = self._sequences(observations, lengths)
        _require_labels_for_each(sequences, labels)
        outputs = self._network_outputs(sequences)
        fits: dict[int, Tensor] = {}
        for group in similar_lengths(outputs):
            own_outputs = [outputs[number] for number in group]
            own_labels = [labels[number] for number in group]
            fits.update(zip(group, self._log_likelihood_of_group(own_outputs, own_labels), strict=True))
        if not fits:
            return self.staying_logits.new_zeros(0)
        return torch.stack([fits[number] for number in range(len(outputs))])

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
        """Train the network, the transitions and the durations together by AdamW, on the likelihood of ``labels``.

        Each step takes ``batch_size`` whole sequences. ``seed`` decides which, and any draws of the network's own, such
        as its dropout. The learning rate falls from ``learning_rate`` to zero along a cosine, over the ``steps``. The
        model is left in evaluation mode.

        Returns:
            Each step's log likelihood, divided by the frames of its observations.
        """
        require_number("steps", steps, 1, 10**9, whole=True)
        require_number("batch_size", batch_size, 1, 10**9, whole=True)
        sequences, _ = self._sequences(observations, lengths)
        _require_labels_for_each(sequences, labels)

        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimiser = torch.optim.AdamW(free, learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        generator = torch.Generator().manual_seed(seed)
        history = []
        self.train()
        try:
            with torch.enable_grad(), _seeded(seed, self.log_final.device):
                for _ in range(steps):
                    chosen = torch.randperm(len(sequences), generator=generator)[:batch_size].tolist()
                    loss = self._loss(sequences, labels, chosen)
                    optimiser.zero_grad()
                    loss.backward()
                    optimiser.step()
                    schedule.step()
                    history.append(-loss.item())
        finally:
            self.eval()
        return history

    @torch.no_grad()
    def decode(self, observations: Observations, lengths: Lengths = None) -> list[Segmentation]:
        """Find the most probable segmentation of each sequence, whose ``score`` is its log probability.

        A segment's ``probabilities`` is the posterior probability of its state, as a mean over its frames.
        """
        sequences, _ = self._sequences(observations, lengths)
        outputs = self._network_outputs(sequences)
        found: dict[int, Segmentation] = {}
        for group in similar_lengths(outputs):
            potentials = crf_potentials(self, *pad([outputs[number] for number in group]))
            counts = functional.expected_counts(**potentials)
            totals = counts.log_partition.nan_to_num(neginf=0.0).tolist()
            paths = functional.viterbi(**potentials)
            for number, path, total, marginals in zip(group, paths, totals, counts.frames.cpu(), strict=True):
                probabilities = functional.segment_probabilities(path, marginals)
                found[number] = replace(path, score=path.score - total, probabilities=probabilities)
        return [found[number] for number in range(len(outputs))]

    @torch.no_grad()
    def posteriors(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Return each state's probability in each frame, ``[batch, frames, states]``, with zeros in padding."""
        sequences, width = self._sequences(observations, lengths)
        outputs = self._network_outputs(sequences)
        output_lengths = [len(output) for output in outputs]
        has_stride = output_lengths != [len(sequence) for sequence in sequences]
        if has_stride:
            width = max(output_lengths)
        like = outputs[0] if outputs else self.staying_logits
        posteriors = like.new_zeros(len(outputs), width, len(self.log_final))
        for group in similar_lengths(outputs):
            potentials = crf_potentials(self, *pad([outputs[number] for number in group]))
            marginals = functional.marginals(**potentials)
            posteriors[group, : marginals.shape[1]] = marginals.to(posteriors.dtype)
        return posteriors

    def _sequences(self, observations: Observations, lengths: Lengths) -> tuple[Sequence[Tensor], int]:
        """Split the observations into sequences as the network is to see them, with zeros for missing values.

        Returns:
            The ``[frames, ...]`` sequences, and the number of frames that a padded batch of them has.
        """
        joined = read_sequences(observations, lengths, self.log_final.device, self._float_type())
        frames = joined.frames
        if frames.is_floating_point():
            frames = frames.to(self.staying_logits.dtype).nan_to_num()
        return frames.split(joined.lengths.tolist()), joined.width

    def _network_outputs(self, sequences: Sequence[Tensor]) -> list[Tensor]:
        """Run the network, and return its checked ``[frames, columns]`` potentials for each sequence."""
        states = len(self.log_final)
        outputs = run_network(self.network, sequences)
        for output in outputs.values():
            if output.shape[1] not in (states, states + 1, 2 * states):
                wanted = f"[batch, frames, {states}, {states + 1} or {2 * states}]"
                raise ValueError(f"the network must give {wanted} potentials, not {output.shape[1]} columns")
        any_output = next(iter(outputs.values()), self.staying_logits[None])
        empty = any_output[:0]
        return [outputs.get(number, empty) for number in range(len(sequences))]

    def _log_likelihood_of_group(self, outputs: Sequence[Tensor], labels: Labels) -> Tensor:
        """Return the ``[batch]`` log probabilities of the labels, for network outputs that are padded into one batch.

        Each is the log sum over the paths that agree with the labels, less the log sum over all paths.
        """
        padded, lengths = pad(outputs)
        masks = label_masks(labels, [len(output) for output in outputs], len(self.log_final), padded.device)
        potentials = crf_potentials(self, padded, lengths)
        frames = potentials["frames"]
        boundaries = potentials["boundaries"]

        # Both sums run as one batch, with the labelled copy of each sequence in its first half.
        potentials["frames"] = torch.cat((frames.masked_fill(masks.wrong_states, IMPOSSIBLE), frames))
        potentials["boundaries"] = torch.cat(
            (boundaries.masked_fill(masks.continued[..., None], IMPOSSIBLE), boundaries)
        )
        potentials["cuts"] = torch.cat((masks.cuts, torch.zeros_like(masks.cuts)))
        potentials["lengths"] = lengths.repeat(2)
        labelled, free = functional.log_partition(**potentials).view(2, -1)
        return (labelled - free.nan_to_num(neginf=0.0)).to(padded.dtype)

    def _loss(self, sequences: Sequence[Tensor], labels: Labels, chosen: list[int]) -> Tensor:
        """Return the negative log likelihood of the labels, per frame, of the sequences at the indices ``chosen``."""
        batch = [sequences[number] for number in chosen]
        fits = self(batch, [labels[number] for number in chosen])
        impossible = fits.isinf().nonzero()[:, 0].tolist()
        if impossible:
            raise ValueError(
                f"the labels of sequence {chosen[impossible[0]]} have no path: it is empty, a transition is forbidden, "
                f"or a segment has over {len(self.durations.frames)} frames"
            )
        return -fits.sum() / sum(map(len, batch))


def crf_potentials(model: SemiMarkovCRF, outputs: Tensor, lengths: Tensor | None = None) -> dict[str, Any]:
    """Turn the ``[batch, frames, columns]`` outputs of a model's network into the keywords of ``functional``.

    The frame potentials become float64 where the device has it, so that the results keep the recursion's precision.
    """
    if outputs.numel() and not outputs.detach().max() < torch.inf:
        raise ValueError("the network gave NaN or +inf")
    states = len(model.log_final)
    frames = widened(outputs[..., :states])
    has_boundaries = outputs.shape[2] > states
    boundaries = outputs[..., states:].expand_as(frames) if has_boundaries else torch.zeros_like(frames)

    # A background state stays or leaves at each frame, and so its one-frame duration is the chance of leaving.
    is_background = torch.zeros(states, dtype=torch.bool, device=frames.device)
    is_background[model.background] = True
    logits = widened(model.staying_logits)
    staying = F.logsigmoid(logits).masked_fill(~is_background, IMPOSSIBLE)
    durations = torch.where(is_background[:, None], F.logsigmoid(-logits)[:, None], model.durations())

    initial, transitions, _ = model._log_moves()
    return {
        "frames": frames,
        "transitions": transitions,
        "durations": durations,
        "lengths": lengths,
        "initial": initial,
        "boundaries": boundaries,
        "staying": staying,
        "censored": True,
    }


def _require_labels_for_each(sequences: Sequence[Tensor], labels: Labels) -> None:
    if len(labels) != len(sequences):
        raise ValueError(f"there are {len(sequences)} sequences, and labels for {len(labels)}")


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's own generators for the CPU and the device, and restore the caller's states afterwards."""
    gpus = [device] if device.type == "cuda" and torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
