"""The variable-duration HMM of Pikrakis and Theodoridis, with δ and δ̂. ``recursions/summing`` has its equations."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.runtime.devices import how_many_fit, in_batches
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import Durations, DurationsByTempo
from melodyhmm.semimarkov.fitting import alternate, total_score
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, normalise, widest_float
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.observations import Lengths, Observations, whole_numbers
from melodyhmm.semimarkov.parameters import Values, log_of
from melodyhmm.semimarkov.recursions.summing.decoder import decode
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE, Lattice, full_lattice
from melodyhmm.semimarkov.recursions.summing.paths import Counts, Paths, best_paths, joined, occurrences
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis
from melodyhmm.semimarkov.recursions.trellis import Segmentation

_MOST = 2**15 - 1  # states, and frames in a state: the CPU's pointers have 16 bits
_BYTES_FOR_A_CELL = {"cpu": 16}  # elsewhere the definition may run, which holds every length at once
_CPU_BYTES = 16 << 20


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
        durations: Durations | DurationsByTempo,
        emissions: Values,
        final: Values | None = None,
    ) -> None:
        super().__init__(initial, transitions, durations, final)
        self.durations = durations
        self.register_buffer("log_emissions", log_of(emissions, "emissions", 2))
        states, symbols = self.log_emissions.shape
        if states != len(self.log_final) or symbols % 2 == 0:
            raise ValueError(f"emissions must have shape [{len(self.log_final)}, 2 G + 1], not [{states}, {symbols}]")

    @property
    def emissions(self) -> Tensor:
        return normalise(self.log_emissions).exp()

    @torch.no_grad()
    def forward(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """The log probability of each sequence's best path, ``[batch]``: the papers' recognition probability."""
        paths = self._read(self._lattice(observations, lengths), self._tables(), best_paths)
        return paths.scores.to(self.log_emissions.dtype)

    @torch.no_grad()
    def decode(
        self, observations: Observations, lengths: Lengths = None, *, free_start: bool = False
    ) -> list[Segmentation]:
        """The best path to the end of each sequence. With ``free_start`` it may begin at any symbol."""
        return self._read(self._lattice(observations, lengths), self._tables(free_start), best_paths).segmentations()

    @torch.no_grad()
    def find(
        self, observations: Observations, lengths: Lengths = None, *, top: int | None = None, above: float = IMPOSSIBLE
    ) -> list[list[Segmentation]]:
        """Every occurrence in each sequence, or the ``top`` best: paths that start and end anywhere, best first.

        Each scores ``above`` that, and shares no more than 40% of its symbols with a better one. Give the model a
        ``final``, or any beginning of its pattern is an occurrence.
        """
        require_number("top", 1 if top is None else top, 1, 2**31, whole=True)
        lattice = self._lattice(observations, lengths)
        paths = self._read(lattice, self._tables(free_start=True), partial(occurrences, most=top or 2**31, floor=above))
        found: list[list[Segmentation]] = [[] for _ in lattice.lengths]
        for row, path in zip(paths.rows.tolist(), paths.segmentations(), strict=True):
            found[row].append(path)
        return found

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
        """Viterbi re-estimation, in place, of the durations and, unless ``fix_transitions``, of A. B stays as it is.

        Returns the monitor, whose ``history`` holds the best paths' total log probability before each update.
        """
        if method != "viterbi":
            raise ValueError(f"δ̂ is a maximum, not a sum, so method must be 'viterbi', not {method!r}")
        return self._fit(self._lattice(observations, lengths), monitor, fix_transitions)[0]

    def _fit(
        self, lattice: Lattice, monitor: ConvergenceMonitor | None, fix_transitions: bool
    ) -> tuple[ConvergenceMonitor, Counts | None]:
        def count() -> tuple[Tensor, Counts]:
            tables = self._tables()
            paths = self._read(lattice, tables, best_paths)
            return self._objective(paths.scores, tables), paths.counts(tables)

        return alternate(self, count, partial(self._update, fix_transitions=fix_transitions), monitor)

    def _objective(self, scores: Tensor, tables: SummingModel) -> Tensor:
        return total_score(scores, tables.durations.shape[1])

    def _update(self, counts: Counts, fix_transitions: bool) -> None:
        if not fix_transitions:
            self._reestimate("transition_logits", counts.transitions[:, :-1])
        if isinstance(self.durations, Durations):  # the papers' plain average and deviation
            self.durations._improve(counts.durations[..., 0].to(self.durations().dtype), refinements=0)

    def _lattice(self, observations: Observations, lengths: Lengths) -> Lattice:
        batch, widest = self._batch(observations, lengths), self.log_emissions.shape[1] // 2
        if batch.frames.shape[1:] not in ((), (1,)) or len(batch.frames) != batch.lengths.sum():
            raise ValueError("symbols must be integers of shape [batch, frames], with none missing")
        return full_lattice(
            batch.spread(whole_numbers(batch.frames.flatten(), "symbols", -widest, widest)), batch.lengths
        )

    def _tables(self, free_start: bool = False) -> SummingModel:
        """What the recursion reads. Scores add up over a sequence, so they are float64."""
        tables = (*self._log_moves(), normalise(self.log_emissions), self.durations())
        initial, transitions, final, emissions, durations = (
            table.to(widest_float(self.log_final.device)) for table in tables
        )
        durations = durations if durations.dim() == 3 else durations[..., None]
        anywhere = torch.full_like(initial, ANYWHERE, dtype=torch.int32)
        return SummingModel(
            initial=initial,
            transitions=transitions,
            emissions=emissions,
            durations=durations,
            sums=anywhere > 0,
            stray_cost=torch.zeros_like(initial),
            starts_at=anywhere,
            ends_at=anywhere,
            final=final[:, None].expand(-1, durations.shape[2]),
            free_start=free_start,
        )

    def _read(
        self, lattice: Lattice, tables: SummingModel, reader: Callable[[SummingModel, Lattice, SummingTrellis], Paths]
    ) -> Paths:
        """Run the recursion on as many sequences at a time as fit in memory, and let ``reader`` take its paths."""
        if max(tables.durations.shape[:2]) > _MOST:
            raise ValueError(f"a VDHMM can have up to {_MOST} states, and longest can be up to {_MOST}")
        if not len(lattice.lengths):
            raise ValueError("observations must hold at least one sequence")

        def read(rows: Sequence[int]) -> tuple[int, Paths]:
            chosen = lattice.rows(rows[0], rows[-1] + 1)
            return rows[0], reader(tables, chosen, decode(tables, chosen))

        device, cells = lattice.times.device, lattice.times.shape[1] * tables.final.numel()
        size = how_many_fit(device, cells * _BYTES_FOR_A_CELL.get(device.type, 512), _CPU_BYTES)
        return joined(list(in_batches(read, range(len(lattice.lengths)), size)))
