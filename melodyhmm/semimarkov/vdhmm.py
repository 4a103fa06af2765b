"""The variable-duration HMM of Pikrakis and Theodoridis. ``summing.summing_viterbi`` has its equations.

The notation is their papers'. A is the transitions, and B the probabilities of the symbols, which are the whole numbers
``-G..G``. δ is a segment's score with its symbols emitted one by one, and δ̂ is its score with only their sum emitted.
"""

from functools import partial

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.fitting import alternate, total_score
from melodyhmm.semimarkov.lattices import Counts, Lattice, SummingModel, best_paths, full_lattice, occurrences
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, normalise
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.observations import Lengths, Observations, whole_numbers
from melodyhmm.semimarkov.parameters import Values, log_of
from melodyhmm.semimarkov.recursions.trellis import Segmentation
from melodyhmm.semimarkov.summing import summing_viterbi

_ALL_OCCURRENCES = 2**31  # more than any sequence has


class VDHMM(StateChain):
    """A semi-Markov model of signed symbols. A state emits a segment's symbols one by one (δ), or their sum (δ̂).

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: A, ``[states, states]`` probabilities, from row to column. A zero stays zero in fitting.
        durations: how many symbols each state spans.
        emissions: B, ``[states, 2 G + 1]`` probabilities of the symbols ``-G..G``.
        final: ``[states]`` weights of the state in which a path ends; by default any state may.

    The methods take ``observations`` as a padded ``[batch, frames]`` tensor of integers with ``[batch]`` ``lengths``,
    or as a list of sequences.
    """

    log_emissions: Tensor

    def __init__(
        self,
        initial: Values,
        transitions: Values,
        durations: Durations,
        emissions: Values,
        final: Values | None = None,
    ) -> None:
        super().__init__(initial, transitions, durations, final)
        self.durations = durations
        self.register_buffer("log_emissions", log_of_emissions(emissions, states=len(self.log_final)))

    @property
    def emissions(self) -> Tensor:
        """B, as ``[states, 2 G + 1]`` probabilities."""
        return normalise(self.log_emissions).exp()

    @torch.no_grad()
    def forward(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Return the log probability of each sequence's best path, ``[batch]``: the papers' recognition probability."""
        lattice = full_lattice(*self._symbols(observations, lengths))
        paths = best_paths(self._summing_model(), lattice)
        return paths.scores.to(self.log_emissions.dtype)

    @torch.no_grad()
    def decode(
        self, observations: Observations, lengths: Lengths = None, *, free_start: bool = False
    ) -> list[Segmentation]:
        """Find the best path to the end of each sequence. With ``free_start`` it may begin at any symbol."""
        symbols, lengths = self._symbols(observations, lengths)
        initial, transitions, final = self._log_moves()
        emissions = normalise(self.log_emissions)
        return summing_viterbi(
            symbols, emissions, transitions, self.durations(), lengths, initial, final=final, free_start=free_start
        )

    @torch.no_grad()
    def find(
        self, observations: Observations, lengths: Lengths = None, *, top: int | None = None, above: float = IMPOSSIBLE
    ) -> list[list[Segmentation]]:
        """Find every occurrence in each sequence, or the ``top`` best: paths that start and end anywhere, best first.

        Each has a log probability of more than ``above``, and no two share more than 40% of the shorter one's symbols.
        Give the model a ``final``, or any beginning of its pattern is an occurrence.
        """
        if top is None:
            top = _ALL_OCCURRENCES
        require_number("top", top, 1, _ALL_OCCURRENCES, whole=True)
        lattice = full_lattice(*self._symbols(observations, lengths))
        paths = occurrences(self._summing_model(free_start=True), lattice, most=top, floor=above)

        by_sequence: list[list[Segmentation]] = [[] for _ in range(len(lattice.lengths))]
        for row, path in zip(paths.rows.tolist(), paths.segmentations(), strict=True):
            by_sequence[row].append(path)
        return by_sequence

    @torch.no_grad()
    def fit(
        self,
        observations: Observations,
        lengths: Lengths = None,
        method: str = "viterbi",
        monitor: ConvergenceMonitor | None = None,
        *,
        fix_transitions: bool = False,
    ) -> ConvergenceMonitor:
        """Re-estimate the durations and, unless ``fix_transitions``, A from the best paths, in place. B stays as it is.

        Returns the monitor, whose ``history`` holds the best paths' total log probability before each update.
        """
        if method != "viterbi":
            raise ValueError(f"δ̂ is a maximum, not a sum, so method must be 'viterbi', not {method!r}")
        lattice = full_lattice(*self._symbols(observations, lengths))
        count = partial(self._count, lattice)
        update = partial(self._update, fix_transitions=fix_transitions)
        monitor, _ = alternate(self, count, update, monitor)
        return monitor

    def _count(self, lattice: Lattice) -> tuple[Tensor, Counts]:
        """Return the best paths' total log probability, and how often they use each entry of the tables."""
        model = self._summing_model()
        paths = best_paths(model, lattice)
        return total_score(paths.scores, longest=model.durations.shape[1]), paths.counts(model)

    def _update(self, counts: Counts, fix_transitions: bool) -> None:
        """Set the transitions and the durations from the counts of the best paths.

        This is section 4 of the paper on classifying musical patterns.
        """
        if not fix_transitions:
            self._reestimate("transition_logits", counts.transitions[:, :-1])  # the last column counts endings
        duration_counts = counts.durations[..., 0].to(self.durations().dtype)  # this model has only one variant
        # With no refinements, these are the papers' plain average and deviation.
        self.durations._improve(duration_counts, refinements=0)

    def _symbols(self, observations: Observations, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """Check the observations, and return them as padded ``[batch, frames]`` integers with their lengths."""
        batch = self._batch(observations, lengths)
        has_one_number_a_frame = batch.frames.shape[1:] in ((), (1,))
        if not has_one_number_a_frame or len(batch.frames) != batch.lengths.sum():
            raise ValueError("symbols must be integers of shape [batch, frames], with none missing")
        if len(batch.lengths) == 0:
            raise ValueError("observations must hold at least one sequence")
        widest = self.log_emissions.shape[1] // 2
        symbols = whole_numbers(batch.frames.flatten(), "symbols", -widest, widest)
        return batch.spread(symbols), batch.lengths

    def _summing_model(self, free_start: bool = False) -> SummingModel:
        """Gather the log probabilities that the recursion reads."""
        initial, transitions, final = self._log_moves()
        emissions = normalise(self.log_emissions)
        return SummingModel.plain(initial, transitions, emissions, self.durations(), final, free_start)


def log_of_emissions(emissions: Values, states: int) -> Tensor:
    """Check that ``emissions`` is a ``[states, 2 G + 1]`` table of probabilities, and take its logarithm."""
    log_emissions = log_of(emissions, "emissions", 2)
    rows, columns = log_emissions.shape
    if rows != states or columns % 2 == 0:
        raise ValueError(f"emissions must have shape [{states}, 2 G + 1], not [{rows}, {columns}]")
    return log_emissions
