"""One class of patterns as a VDHMM, after section 4 of the pattern classification paper.

The defaults here are the paper's; ``configs/trainer/vdhmm.yaml`` goes further.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.devices import how_many_fit, in_batches
from melodyhmm.errors import require_number
from melodyhmm.frontend.quantiser import Quantiser
from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note
from melodyhmm.models.vdhmm.graph import IntervalErrors, boundary_kinds, build_graph
from melodyhmm.semimarkov import GaussianDurations, LogStudentDurations
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, normalise
from melodyhmm.semimarkov.recursions.summing.decoder import decode
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE, Lattice, build_lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel
from melodyhmm.semimarkov.recursions.trellis import backtrack

Z_STATE, S_STATE, FILLER = 0, 1, 2
_FILLER_SECONDS = 1.0


@dataclass(frozen=True)
class PatternSettings:
    """What a class's model looks like, and so what is needed to use it again."""

    retune: bool = False
    hysteresis: float = 0.0  # seconds times semitones
    longest_z: float = 2.0  # seconds
    longest_s: float = 0.4
    heavy_tails: bool = False  # Student's t on a log scale, in place of the Gaussian
    min_spread: float = 1.0  # the floor on σ: in symbols, or with heavy tails as a log ratio
    tempo_octaves: float = 0.0  # the hidden tempo's range to either side
    tempo_step: float = 0.2
    errors: IntervalErrors = field(default_factory=lambda: IntervalErrors(one_step=0.05))
    detour: float = 0.05  # the first probability of a skip, of a step back, and of an early end
    shared_s_states: bool = True
    stray_cost: float = 0.0
    note_reward: float = 0.0
    filler_cost: float | None = None  # nats for each second before or after the pattern; None allows none

    def __post_init__(self) -> None:
        limits = {"hysteresis": (0, 10), "longest_z": (0.05, 60), "longest_s": (0.001, 5), "min_spread": (1e-3, 1000)}
        limits |= {
            "tempo_octaves": (0, 4),
            "tempo_step": (0.05, 2),
            "detour": (0, 1),
            "stray_cost": (0, 1000),
            "note_reward": (0, 100),
        }
        for name, (low, high) in limits.items():
            require_number(f"trainer.settings.{name}", getattr(self, name), low, high)
        require_number("trainer.settings.filler_cost", self.filler_cost or 0, 0, 1000)

    def tempos(self) -> Tensor:
        either_side = round(self.tempo_octaves / self.tempo_step)
        return 2 ** (torch.arange(-either_side, either_side + 1) * self.tempo_step)


class Alignment(NamedTuple):
    """A clip's best path: for each segment its state, its length in symbols, and the sum of its symbols."""

    score: float
    tempo: float
    states: NDArray
    lengths: NDArray
    totals: NDArray


class PatternModel(nn.Module):
    """H = {π, A, B, G}. Each prototype is a branch of the one graph; two filler states come last if there are any.

    ``kinds``, ``branches`` and ``pitches`` are ``[states]``. ``transitions`` has one more column, for ending.
    """

    kinds: Tensor
    branches: Tensor
    pitches: Tensor
    initial: Tensor
    transitions: Tensor
    emissions: Tensor
    visits: Tensor  # how many training clips passed through each state

    def __init__(self, tensors: dict[str, Tensor], settings: PatternSettings, step: float) -> None:
        super().__init__()
        self.settings, self.step = settings, step
        for name in ("kinds", "branches", "pitches", "initial", "transitions", "emissions", "visits"):
            self.register_buffer(name, tensors[name].clone())
        law = LogStudentDurations if settings.heavy_tails else GaussianDurations
        ones = torch.ones(len(self.kinds))
        self.durations = law(
            ones, ones, max(1, round(max(settings.longest_z, _FILLER_SECONDS) / step)), settings.min_spread
        )
        self.durations.load_state_dict({name: tensors[f"durations.{name}"] for name in ("location", "log_scale")})
        self.requires_grad_(False)

    @classmethod
    def from_prototypes(
        cls, prototypes: Sequence[Melody], settings: PatternSettings, frontend: Quantiser, step: float
    ) -> "PatternModel":
        """Section 4.1: left to right, with a skip over each note and a step back to the note before."""
        branches = [_branch(melody.legato(merge_repeated=True), settings, frontend, step) for melody in prototypes]
        joined = {
            name: torch.cat([branch[name] for branch in branches]) for name in branches[0] if name != "transitions"
        }
        numbers = [torch.full_like(branch["kinds"], number) for number, branch in enumerate(branches)]
        joined["branches"] = torch.cat(numbers)
        moves, final = torch.block_diag(*(branch["transitions"] for branch in branches)), joined.pop("final")
        if settings.filler_cost is not None:
            count, is_z = len(final), (joined["kinds"] == Z_STATE).float()
            moves = F.pad(moves, (0, 2, 0, 2))
            moves[count, :count] = joined["initial"]
            moves[:count, count + 1] = settings.detour * (final + settings.detour * is_z)
            moves[count, count] = moves[count + 1, count + 1] = 1
            final = torch.cat((final, torch.tensor([0.0, 1.0])))
            fill = {"kinds": FILLER, "branches": -1, "pitches": 0, "means": 1, "emissions": 0, "initial": 0}
            joined = {
                name: F.pad(table, (0, 0) * (table.dim() - 1) + (0, 2), value=fill[name])
                for name, table in joined.items()
            }
            joined["initial"][count] = settings.detour * len(prototypes)
        means = joined.pop("means")
        spreads = torch.where(joined["kinds"] == Z_STATE, 0.35, 1.0)
        scales = spreads if settings.heavy_tails else 0.5 * means + 2
        tensors = joined | {
            "initial": normalise(joined["initial"].log()),
            "transitions": normalise(torch.cat((moves, final[:, None]), 1).log()),
            "visits": torch.ones(len(means)),
            "durations.location": means.log() if settings.heavy_tails else means,
            "durations.log_scale": scales.clamp(min=settings.min_spread).log(),
        }
        return cls(tensors, settings, step)

    def _summing_model(self) -> SummingModel:
        settings, is_z, is_filler = self.settings, self.kinds == Z_STATE, self.kinds == FILLER
        frames, tempos = self.durations.frames, settings.tempos().to(self.kinds.device)
        scaled = frames[:, None] / tempos
        # An S-state's length belongs to the player and the tracker, not to the tempo.
        notes = self.durations.log_density(scaled.flatten()).unflatten(1, scaled.shape) - tempos.log()
        table = torch.where(is_z[:, None, None], notes, self.durations.log_density(frames)[..., None])
        if settings.heavy_tails:  # against a background that is flat on the log scale, like the spotter's
            table = table + frames.log()[:, None] * is_z[:, None, None]
        table[is_filler] = -(settings.filler_cost or 0) * self.step * frames[:, None]
        seconds = torch.where(is_z, settings.longest_z, torch.where(is_filler, _FILLER_SECONDS, settings.longest_s))
        limits = seconds / self.step
        starts_at, ends_at = (kinds.masked_fill(is_filler, ANYWHERE) for kinds in boundary_kinds(is_z))
        return SummingModel(
            initial=self.initial,
            transitions=self.transitions[:, :-1] + settings.note_reward * (self.kinds == S_STATE),
            emissions=self.emissions,
            durations=table.masked_fill((frames > limits.round().clamp(min=1)[:, None])[..., None], IMPOSSIBLE),
            sums=~is_filler,
            stray_cost=settings.stray_cost * is_z.float(),
            starts_at=starts_at,
            ends_at=ends_at,
            free_start=False,
        )

    def align(self, clips: "ClipBatch") -> list[Alignment]:
        """The best δ/δ̂ path of each clip. With no path, the score is ``-inf``."""
        model, device, tempos = self._summing_model(), self.kinds.device, self.settings.tempos().tolist()

        def align_batch(rows: Sequence[int]) -> list[Alignment]:
            lattice = clips.rows(rows)
            trellis = decode(model, lattice.to(device))
            last = trellis.alpha[torch.arange(len(rows), device=device), lattice.lengths.to(device)]
            scores, best = (last + self.transitions[:, -1:]).flatten(1).max(1)
            psi, c, times = trellis.psi.cpu().numpy(), trellis.c.cpu().numpy(), lattice.times.numpy()
            found = []
            for at, (row, score, choice) in enumerate(zip(rows, scores.tolist(), best.tolist(), strict=True)):
                state, variant = divmod(choice, len(tempos))
                path = np.zeros((0, 3), int)
                if score > IMPOSSIBLE:
                    path = backtrack(psi[at, :, :, variant], c[at, :, :, variant], int(lattice.lengths[at]), state)
                edges = times[at][path[:, 1:]]
                totals = np.diff(clips.levels[row][edges], axis=1)[:, 0]
                found.append(Alignment(score, tempos[variant], path[:, 0], edges[:, 1] - edges[:, 0], totals))
            return found

        cells = clips.lattice.times.shape[1] * len(self.kinds) * len(tempos)
        size = how_many_fit(device, cells * (10 if device.type == "cpu" else 512), cpu_bytes=8 << 20)
        return [alignment for batch in in_batches(align_batch, range(len(clips.levels)), size) for alignment in batch]

    def melody(self, name: str, frontend: Quantiser) -> Melody:
        """The notes of the most used branch, with their learned intervals and lengths."""
        is_z = self.kinds == Z_STATE
        uses = [
            float(self.visits[is_z & (self.branches == branch)].sum()) for branch in range(int(self.branches.max()) + 1)
        ]
        own = (is_z & (self.branches == uses.index(max(uses)))).nonzero()[:, 0].tolist()
        means = self.durations.location.exp() if self.settings.heavy_tails else self.durations.location
        pitch, notes = float(self.pitches[own[0]]), []
        for before, state in zip([None, *own], own, strict=False):
            leading = (self.kinds == S_STATE) & (self.transitions[:, state] > IMPOSSIBLE)
            if before is not None:
                link = int((self.transitions[before, :-1] + torch.where(leading, 0, IMPOSSIBLE)).argmax())
                pitch += (int(self.emissions[link].argmax()) - frontend.widest_interval) * frontend.semitones_per_step
            lead_in = float(means[leading].min()) if leading.any() else 0.0
            seconds = min(float(means[state] + lead_in) * self.step, LONGEST_NOTE_SECONDS)
            notes.append((float(self.visits[state]), Note((pitch,), seconds)))
        usual = min(0.4 * max(visits for visits, _ in notes), sorted(visits for visits, _ in notes)[-2])
        return Melody(name, tuple(note for visits, note in notes if visits >= usual))


def _branch(melody: Melody, settings: PatternSettings, frontend: Quantiser, step: float) -> dict[str, Tensor]:
    """One prototype's tables, as probabilities that are not yet normalised (emissions aside)."""
    count = len(melody.notes)
    ways = [(note, note + 1, 0) for note in range(-1, count)]
    skips = [(note, note + 2, 1) for note in range(-1, count - 1) if count > 2]
    steps_back = [(note, note - 1, 1) for note in range(1, count)]
    ways += skips + steps_back
    graph = build_graph(melody, frontend, settings.shared_s_states, ways)
    intervals = [state.intervals for state in graph.states]
    if settings.shared_s_states:  # section 4.2: each S-state has the one interval of the prototype
        written = np.diff(frontend.snap(np.array(melody.pitches))).tolist()
        intervals = [
            (written[state.note - 1],) if state.intervals and state.note else state.intervals for state in graph.states
        ]
    is_z, size = graph.is_z, len(graph.states)
    initial, final, moves = torch.zeros(size), is_z * settings.detour**2, torch.zeros(size, size)
    for table, detours in ((initial, graph.entries), (final, graph.exits), (moves, graph.edges)):
        for at, count in detours.items():
            table[at] = settings.detour**count
    lengths = torch.tensor([melody.notes[state.note].seconds / step for state in graph.states]).clamp(min=1)
    return {
        "kinds": torch.where(is_z, Z_STATE, S_STATE),
        "pitches": torch.tensor([state.pitch for state in graph.states]),
        "initial": initial,
        "transitions": moves,
        "final": final,
        "emissions": settings.errors.emissions(intervals, frontend),
        "means": torch.where(is_z, lengths, math.sqrt(2)),
    }


class ClipBatch:
    """Clips' symbol sequences, ready to decode."""

    def __init__(self, symbols: Sequence[NDArray], step: float) -> None:
        self.levels = [np.r_[0, np.cumsum(sequence)] for sequence in symbols]
        self.lattice = build_lattice(symbols, pruned=True, longest_step=max(1, round(_FILLER_SECONDS / step)))

    def rows(self, rows: Sequence[int]) -> Lattice:
        span = slice(rows[0], rows[-1] + 1)
        width = int(self.lattice.lengths[span].max()) + 1
        times, symbols, kinds = (table[span, :width].contiguous() for table in self.lattice[:3])
        return Lattice(times, symbols, kinds, self.lattice.lengths[span])


def clip_symbols(pitch: NDArray, settings: PatternSettings, frontend: Quantiser, step: float) -> NDArray:
    """The sequence D of a clip, without the silence at its ends."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = frontend.levels(pitch[voiced[0] : voiced[-1] + 1], settings.retune, settings.hysteresis / step)
    # With the levels at both ends doubled, D starts and ends with a zero, as the paper's does.
    return frontend.symbols(np.pad(levels, 1, mode="edge"))
