"""Turn a melody into a ``Chain`` over salience, with the tempo as its hidden rate.

This is the model of Shalev-Shwartz et al., "Robust Temporal and Spectral Modeling for Query By Melody" (2002), which is
"the paper" below. ``chain.definition`` has its recursion.

*Salience* says how strongly each half-semitone *band* is heard in each frame, and *chroma* is salience folded into one
octave. A *chain* is the melody as a graph, in which a *node* is one note at one pitch, and reads one *row*, or band, of
the salience. A *rate* is one of the tempos that are tried, and a *shift* is a transposition in bands. A *step* of the
unrolled melody is one of its notes, once the repeats are written out. Beyond the paper, a node may be an ornament.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align import unrolling
from melodyhmm.align.chain.graph import FLOOR, FULL_SCORE, LONGEST_NODE, START, Chain, fixed_point
from melodyhmm.errors import require_number
from melodyhmm.features import bands
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.melody import Melody

OVERHANG_SECONDS = 1.0  # the silence added beyond a part's ends, so that a tune at its very start or end still fits
_LONGEST_PIECE_SECONDS = 8.0  # a longer note takes several nodes, since a node's sum must fit in 16 bits


@dataclass(frozen=True)
class TempoDistribution:
    """The prior of the tempo, and its moves from note to note. Both are log-normal, as in section 3.1 of the paper.

    Tempos are on a scale of octaves, on which 0 is as written and 1 is twice as slow. That is the paper's ``log2(m)``.
    Costs are in notes: 1 is all that a typical note can earn.

    Attributes:
        octaves: How far the tempo may lie to either side of 0. With 0 this is the paper's fixed tempo.
        step: The octaves between neighbouring tempos.
        farthest_move: The most octaves from one note's tempo to the next's. With 0 this is its locally fixed tempo.
        move_cost: The cost of a move, for each octave squared. It stands for ``-log P(m[i] | m[i - 1])``.
        start_cost: The cost of the first note's tempo, for each octave squared. It stands for ``-log P(m[1])``.
        haste: A note that is faster than written earns its speed to the power ``-haste``, because few frames fit more
            easily by chance.
    """

    octaves: float = 1.2
    step: float = 0.2
    farthest_move: float = 0.4
    move_cost: float = 0.7
    start_cost: float = 0.5
    haste: float = 0.2

    def __post_init__(self) -> None:
        require_number("a tempo's step", self.step, 0.01, 2)
        require_number("a tempo's octaves", self.octaves, 0, 6)
        require_number("a tempo's farthest_move", self.farthest_move, 0, 6)
        require_number("a tempo's move_cost", self.move_cost, 0, 100)
        require_number("a tempo's start_cost", self.start_cost, 0, 100)
        require_number("a tempo's haste", self.haste, 0, 100)


@dataclass(frozen=True)
class Ornaments:
    """The time that a performer may take after a written note, for a turn, a slide or a melisma, or to hold it.

    An ornament is a node that a path may pass through or skip. It earns nothing, whatever is played in it, and leaves
    the tempo as it was. Like any node, it lasts longer at a slower tempo.

    Attributes:
        shortest_note: The seconds that a note needs, for an ornament to follow it.
        share: An ornament's length, as a share of its note's.
        least_seconds: The length of the shortest ornament.
        cost: What a path pays for each ornament, in notes.
    """

    shortest_note: float = 0.25
    share: float = 0.5
    least_seconds: float = 0.2
    cost: float = 0.45

    def __post_init__(self) -> None:
        require_number("model.ornaments.shortest_note", self.shortest_note, 0, 100)
        require_number("model.ornaments.share", self.share, 0, 1)
        require_number("model.ornaments.least_seconds", self.least_seconds, 0.01, _LONGEST_PIECE_SECONDS)
        require_number("model.ornaments.cost", self.cost, 0, 100)

    def seconds_after(self, note_seconds: float) -> float:
        """Give the length of the ornament that may follow a note of that length, or 0 if none may."""
        if not self.shortest_note <= note_seconds <= _LONGEST_PIECE_SECONDS:
            return 0.0
        return max(self.least_seconds, self.share * note_seconds)


class TempoChain(NamedTuple):
    """A melody's chain, with what it takes to read a path through it as music."""

    chain: Chain
    pitches: NDArray  # [nodes], as written; NaN for a rest or an ornament
    steps: NDArray  # [nodes], the step of the unrolled melody that each node belongs to
    seconds: NDArray  # [nodes], as written, and so 0 for an ornament
    weights: NDArray  # [nodes], each node's share of `full_score`
    lowest_pitch: float  # the written pitch that row 0 stands for
    shifts: NDArray  # every transposition that the salience has room for, in bands
    full_score: float  # what the required notes can earn
    frame_seconds: float
    longest: int  # the most frames that a path can span
    typical: float  # the frames that the melody spans at the middle tempo

    def transposition(self, shift: Any) -> Any:
        """Convert a shift, or an array of them, to semitones above the written pitch."""
        return bands.LOWEST_WIDE_PITCH + shift / bands.BANDS_PER_SEMITONE - self.lowest_pitch

    def locate(self, ends: NDArray, keys: NDArray) -> tuple[NDArray, NDArray]:
        """Convert ``ends`` from seconds to frames, and ``keys`` from semitones to shifts.

        A key of NaN is taken for the written one.
        """
        frames = ends / self.frame_seconds
        shifts = (np.nan_to_num(keys) - self.transposition(0)) * bands.BANDS_PER_SEMITONE
        return np.round(frames).astype(np.int64), np.round(shifts).astype(np.int64)


_KNOWN_TEMPO = TempoDistribution()
_UNKNOWN_TEMPO = TempoDistribution(octaves=2.0, start_cost=0.1, haste=0.05)
_UNKNOWN_RHYTHM = TempoDistribution(
    octaves=2.4, step=0.3, farthest_move=2.1, move_cost=0.04, start_cost=0.02, haste=0.05
)


@dataclass(kw_only=True)
class TempoMatcher:
    """The settings by which a melody becomes a chain.

    Attributes:
        frontend: Rounds a written melody's pitches to steps. A heard melody is rounded to the bands of salience.
        tempo: The tempos of a melody that has a tempo and a rhythm.
        unknown_tempo: The tempos of one that has only a rhythm.
        unknown_rhythm: The tempos of one that has neither.
        weight_exponent: A note earns its mean salience times its written length to this power.
        extra_note_bar: The share of its weight that an optional or repeated note pays, so that it is played only where
            the salience is better than that.
        all_keys: Whether to try every key. If not, the melody stays within a quarter tone of its written pitch, as in
            the paper.
        first_pass_step: The octaves between the tempos of a chain over chroma.
        steps_heard: The steps in an octave of the recording. With fewer than 24, a note may be a quarter tone off.
        ornaments: What a performer may add to the written notes. The paper's model allows nothing.
    """

    frontend: Quantiser
    tempo: TempoDistribution = _KNOWN_TEMPO
    unknown_tempo: TempoDistribution = _UNKNOWN_TEMPO
    unknown_rhythm: TempoDistribution = _UNKNOWN_RHYTHM
    weight_exponent: float = 0.5
    extra_note_bar: float = 0.55
    all_keys: bool = True
    first_pass_step: float = 0.4
    steps_heard: int = 24
    ornaments: Ornaments | None = None

    def __post_init__(self) -> None:
        require_number("model.weight_exponent", self.weight_exponent, 0, 2)
        require_number("model.extra_note_bar", self.extra_note_bar, 0, 1)
        require_number("model.first_pass_step", self.first_pass_step, 0.01, 2)
        require_number("model.steps_heard", self.steps_heard, 1, 120, whole=True)

    def tempos(self, melody: Melody) -> TempoDistribution:
        """Choose the distribution of tempos by how much of a melody's timing is known."""
        if melody.has_tempo:
            return self.tempo
        if melody.has_rhythm:
            return self.unknown_tempo
        return self.unknown_rhythm

    def scans_chroma(self, exact: bool) -> bool:
        """Check whether a search's first pass runs over chroma. An exact search, or one in a fixed key, does not."""
        return self.all_keys and not exact

    def chain(self, melody: Melody, chroma: bool) -> TempoChain:
        """Build a melody's chain: a coarse one over chroma, or else the one over the full salience."""
        tempos = self.tempos(melody)
        if chroma and tempos.farthest_move:  # a tempo that cannot move must keep its fine steps
            farthest_move = max(tempos.farthest_move, self.first_pass_step)
            tempos = replace(tempos, step=self.first_pass_step, farthest_move=farthest_move)
        frontend = Quantiser(bands.BANDS_PER_OCTAVE) if melody.heard else self.frontend
        # Ornaments would double the nodes that scan a whole collection. Without a rhythm, any note may last longer.
        ornaments = self.ornaments if melody.has_rhythm and not chroma else None
        chain = build_chain(melody, tempos, frontend, self.weight_exponent, self.extra_note_bar, chroma, ornaments)
        if self.all_keys:
            return chain
        written_shift = round(-chain.transposition(0) * bands.BANDS_PER_SEMITONE)
        is_near_written = np.abs(chain.shifts - written_shift) <= 1
        return chain._replace(shifts=chain.shifts[is_near_written])


@dataclass
class _Nodes:
    """The nodes of a melody's chain, before they have tempos. Each list but ``finals`` has an item for each node."""

    pitches: list[float] = field(default_factory=list)  # NaN for a rest or an ornament
    steps: list[int] = field(default_factory=list)  # the step of the unrolled melody that each belongs to
    seconds: list[float] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    is_extra: list[bool] = field(default_factory=list)  # whether it is optional or a repetition
    is_ornament: list[bool] = field(default_factory=list)
    origins: list[list[int]] = field(default_factory=list)  # the nodes that lead to each, or START
    finals: list[int] = field(default_factory=list)  # the nodes in which a path may end
    required_weight: float = 0.0  # the sum of the weights of the steps that every path plays
    total_weight: float = 0.0  # the sum of the weights of all steps

    def add(self, origins: list[int], step: int, pitch: float, seconds: float, weight: float, is_extra: bool) -> int:
        """Add a node for a note, a rest or a piece of one, and give its number."""
        self.origins.append(origins)
        self.steps.append(step)
        self.pitches.append(pitch)
        self.seconds.append(seconds)
        self.weights.append(weight)
        self.is_extra.append(is_extra)
        self.is_ornament.append(False)
        return len(self.origins) - 1

    def add_ornament(self, origins: list[int], step: int, seconds: float) -> int:
        """Add a node that takes time as a rest does, and give its number."""
        node = self.add(origins, step, math.nan, seconds, weight=0.0, is_extra=False)
        self.is_ornament[node] = True
        return node


def _nodes_of(melody: Melody, weight_exponent: float, ornaments: Ornaments | None) -> _Nodes:
    """Make the nodes of a melody's chain, and the edges between them.

    Each step of the unrolled melody has a branch for each of its pitches, or one for a rest. A branch is one node, or
    several in a row if its note is longer than ``_LONGEST_PIECE_SECONDS``. A path leaves a step from the end of a
    branch, or through the step's ornament if it has one.
    """
    graph = unrolling.unroll(melody)
    weights = note_weights(melody, weight_exponent)
    steps_before: dict[int, list[int]] = {}
    for origin, target in graph.edges:
        steps_before.setdefault(target, []).append(origin)
    exits = {unrolling.START: [START]}  # the nodes from which a path may leave each step

    def nodes_before(step: int) -> list[int]:
        return [node for origin in steps_before[step] for node in exits[origin]]

    nodes = _Nodes()
    for step, (index, is_extra) in enumerate(zip(graph.notes, graph.extra, strict=True)):
        note = melody.notes[index]
        nodes.total_weight += weights[index]
        if not is_extra:
            nodes.required_weight += weights[index]
        pieces = math.ceil(note.seconds * melody.pace / _LONGEST_PIECE_SECONDS)
        piece_seconds = note.seconds / pieces
        piece_weight = weights[index] / pieces
        exits[step] = []
        for pitch in note.pitches or (math.nan,):
            origins = nodes_before(step)
            for _ in range(pieces):
                node = nodes.add(origins, step, pitch, piece_seconds, piece_weight, is_extra)
                origins = [node]
            exits[step] += origins

        is_last = index == len(melody.notes) - 1
        if ornaments and note.pitches and not is_extra and not is_last:
            seconds = ornaments.seconds_after(note.seconds * melody.pace) / melody.pace
            if seconds:
                exits[step].append(nodes.add_ornament(exits[step].copy(), step, seconds))
    nodes.finals = nodes_before(unrolling.END)
    return nodes


@lru_cache(maxsize=512)  # each shard of a collection asks again
def build_chain(
    melody: Melody,
    distribution: TempoDistribution,
    frontend: Quantiser,
    weight_exponent: float,
    extra_note_bar: float,
    chroma: bool,
    ornaments: Ornaments | None = None,
) -> TempoChain:
    """Build the chain of a melody, with each node's length and reward at every tempo.

    Args:
        melody: The query.
        distribution: The tempos to try, and what they and their changes cost.
        frontend: Rounds the melody's pitches to steps.
        weight_exponent: A note's weight is its written length to this power.
        extra_note_bar: The share of its weight that an optional or repeated note pays if it is played.
        chroma: Whether the chain is to run over chroma, whose frames are longer, or else over the full salience.
        ornaments: What a performer may add to the written notes.
    """
    nodes = _nodes_of(melody, weight_exponent, ornaments)
    pitches = np.array(nodes.pitches)
    seconds = np.array(nodes.seconds)
    weights = np.array(nodes.weights)
    rows, lowest_pitch = _rows(pitches, frontend)

    # A node lasts its written length times the tempo, which is the paper's d[i] m[i].
    frame_seconds = bands.FRAME_SECONDS * (CHROMA_FRAMES if chroma else 1)
    tempos_each_side = round(distribution.octaves / distribution.step)
    tempos = np.arange(-tempos_each_side, tempos_each_side + 1) * distribution.step
    frames = seconds[:, None] * melody.pace / frame_seconds * 2**tempos
    lengths = np.round(frames).clip(1, LONGEST_NODE).astype(np.int32)

    # Weights are scaled so that even a path through every step stays within the range of 16 bits.
    scale = FULL_SCORE / nodes.total_weight
    full_score = nodes.required_weight * scale
    node_gains = weights * scale
    # A note that is played faster than written earns less, because few frames fit more easily by chance.
    haste_factors = 2 ** (distribution.haste * tempos.clip(max=0))
    stretches, gains = fixed_point(lengths, node_gains[:, None] * haste_factors)

    required_notes = sum(not note.optional for note in melody.notes)
    note_score = full_score / required_notes
    entry_scores = -node_gains * np.where(nodes.is_extra, extra_note_bar, 0)
    if ornaments:
        entry_scores[nodes.is_ornament] = -ornaments.cost * note_score
    start_scores, move_costs = _tempo_scores(distribution, tempos, note_score)
    edge_counts = [len(origins) for origins in nodes.origins]
    final_scores = np.full(len(rows), FLOOR, np.int32)
    final_scores[np.isin(np.arange(len(rows)), nodes.finals)] = 0
    chain = Chain(
        rows=rows,
        lengths=lengths,
        stretches=stretches,
        gains=gains,
        first_edge=np.cumsum([0, *edge_counts], dtype=np.int32),
        origins=np.concatenate(nodes.origins, dtype=np.int32),
        edge_scores=np.repeat(_whole_scores(entry_scores), edge_counts),
        start_scores=start_scores,
        move_costs=move_costs,
        final_scores=final_scores,
    )
    shift_count = bands.BANDS_PER_OCTAVE if chroma else max(1, bands.WIDE_BANDS - rows.max())
    return TempoChain(
        chain=chain,
        pitches=pitches,
        steps=np.array(nodes.steps),
        seconds=np.where(nodes.is_ornament, 0.0, seconds),
        weights=weights / nodes.required_weight,
        lowest_pitch=lowest_pitch,
        shifts=np.arange(shift_count),
        full_score=full_score,
        frame_seconds=frame_seconds,
        longest=chain.longest,
        typical=melody.seconds * melody.pace / frame_seconds,
    )


def _tempo_scores(distribution: TempoDistribution, tempos: NDArray, note_score: float) -> tuple[NDArray, NDArray]:
    """Compute a chain's ``start_scores`` and ``move_costs``, which are the two log-normals of the paper's section 3.1.

    ``tempos`` is in octaves, and ``note_score`` is what a typical note can earn.
    """
    start_scores = -distribution.start_cost * note_score * tempos**2
    # The first d odd numbers add up to d², so a move costs by its square.
    odd_numbers = 2 * np.arange(round(distribution.farthest_move / distribution.step)) + 1
    move_costs = distribution.move_cost * note_score * distribution.step**2 * odd_numbers
    return _whole_scores(start_scores), _whole_scores(move_costs)


def _whole_scores(values: NDArray) -> NDArray:
    """Round scores to integers that a chain's arithmetic has room for."""
    return np.round(values).clip(-FULL_SCORE, FULL_SCORE).astype(np.int32)


def note_weights(melody: Melody, exponent: float) -> list[float]:
    """Weigh each note of a melody by its seconds to the power ``exponent``. Rests weigh nothing.

    Notes that repeat one pitch say no more than one long note would, so they share that note's weight.
    """
    weights = []
    for pitches, run in groupby(melody.notes, key=lambda note: note.pitches):
        lengths = [note.seconds for note in run]
        weight_a_second = sum(lengths) ** (exponent - 1) if pitches else 0.0
        weights += [weight_a_second * length for length in lengths]
    return weights


def _rows(pitches: NDArray, frontend: Quantiser) -> tuple[NDArray, float]:
    """Place a melody's ``[nodes]`` pitches, with NaN for a rest, on the bands of salience.

    Returns:
        Each node's band above the melody's lowest, which is 0 for a rest, and the written pitch that this lowest band
        stands for.
    """
    is_sounding = ~np.isnan(pitches)
    sounding = pitches[is_sounding]
    semitones = frontend.snap(sounding) * frontend.semitones_per_step
    rows = np.zeros(len(pitches), np.int32)
    rows[is_sounding] = np.round((semitones - semitones.min()) * bands.BANDS_PER_SEMITONE)
    lowest_pitch = np.median(sounding - rows[is_sounding] / bands.BANDS_PER_SEMITONE)
    return rows, float(lowest_pitch)
