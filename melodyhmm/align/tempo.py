"""A melody as a ``Chain`` over salience, with the tempo as its hidden rate."""

import math
from dataclasses import dataclass, replace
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

OVERHANG_SECONDS = 1.0  # beyond a part's ends, so that a tune at its very start or end still fits
_LONGEST_PIECE_SECONDS = 8.0  # a longer note takes several nodes


@dataclass(frozen=True)
class TempoDistribution:
    """The prior and the moves of the tempo, on a scale of octaves (one octave is twice as slow).

    Both are log-normal, as in section 3.1 of the paper. Costs are in notes: 1 is all that a typical note can earn.
    """

    octaves: float = 1.2  # to either side; 0 is the paper's fixed tempo
    step: float = 0.2
    farthest_move: float = 0.4  # from one note to the next; 0 is the paper's locally fixed tempo
    move_cost: float = 0.7  # for each octave squared
    start_cost: float = 0.5  # for each octave squared
    haste: float = 0.2  # a fast note earns its speed to the power -haste, since few frames fit more easily by chance

    def __post_init__(self) -> None:
        require_number("a tempo's step", self.step, 0.01, 2)
        for name in ("octaves", "farthest_move", "move_cost", "start_cost", "haste"):
            require_number(
                f"a tempo's {name}", getattr(self, name), 0, 6 if name in ("octaves", "farthest_move") else 100
            )


class TempoChain(NamedTuple):
    chain: Chain
    pitches: NDArray  # [nodes], as written; NaN for a rest
    steps: NDArray  # [nodes], which note of the unrolled melody each node belongs to
    seconds: NDArray  # [nodes], as written
    weights: NDArray  # [nodes], each one's share of `full_score`
    lowest_pitch: float  # the written pitch that row 0 stands for
    shifts: NDArray  # every transposition that the salience has room for
    full_score: float  # what the required notes can earn
    frame_seconds: float
    longest: int  # frames that a path can span
    typical: float  # frames that the melody spans at the middle tempo

    def transposition(self, shift: Any) -> Any:
        return bands.LOWEST_WIDE_PITCH + shift / bands.BANDS_PER_SEMITONE - self.lowest_pitch

    def locate(self, ends: NDArray, keys: NDArray) -> tuple[NDArray, NDArray]:
        """The frames of ``ends``, which are seconds, and the shifts of ``keys``. An unknown key is the written one."""
        shifts = (np.nan_to_num(keys) - self.transposition(0)) * bands.BANDS_PER_SEMITONE
        return np.round(ends / self.frame_seconds).astype(np.int64), np.round(shifts).astype(np.int64)


_KNOWN_TEMPO = TempoDistribution()
_UNKNOWN_TEMPO = TempoDistribution(octaves=2.0, start_cost=0.1, haste=0.05)
_UNKNOWN_RHYTHM = TempoDistribution(2.4, step=0.3, farthest_move=2.1, move_cost=0.04, start_cost=0.02, haste=0.05)


@dataclass(kw_only=True)
class TempoMatcher:
    """How a melody becomes a chain.

    ``tempo`` is for one with a tempo and a rhythm, and the next two for those without.
    """

    frontend: Quantiser
    tempo: TempoDistribution = _KNOWN_TEMPO
    unknown_tempo: TempoDistribution = _UNKNOWN_TEMPO
    unknown_rhythm: TempoDistribution = _UNKNOWN_RHYTHM
    weight_exponent: float = 0.5
    extra_note_bar: float = 0.55
    all_keys: bool = True  # or only within a quarter tone of the written pitch, as in the paper
    first_pass_step: float = 0.4  # octaves between the tempos of a chain over chroma
    steps_heard: int = 24  # in an octave of the recording; with fewer, a note may be played a quarter tone off

    def __post_init__(self) -> None:
        require_number("model.weight_exponent", self.weight_exponent, 0, 2)
        require_number("model.extra_note_bar", self.extra_note_bar, 0, 1)
        require_number("model.first_pass_step", self.first_pass_step, 0.01, 2)
        require_number("model.steps_heard", self.steps_heard, 1, 120, whole=True)

    def tempos(self, melody: Melody) -> TempoDistribution:
        return self.tempo if melody.has_tempo else self.unknown_tempo if melody.has_rhythm else self.unknown_rhythm

    def scans_chroma(self, exact: bool) -> bool:
        return self.all_keys and not exact

    def chain(self, melody: Melody, chroma: bool) -> TempoChain:
        tempos, step = self.tempos(melody), self.first_pass_step
        if chroma and tempos.farthest_move:  # a tempo that cannot move must keep its fine steps
            tempos = replace(tempos, step=step, farthest_move=max(tempos.farthest_move, step))
        frontend = Quantiser(bands.BANDS_PER_OCTAVE) if melody.heard else self.frontend
        chain = build_chain(melody, tempos, frontend, self.weight_exponent, self.extra_note_bar, chroma)
        if self.all_keys:
            return chain
        written = round(-chain.transposition(0) * bands.BANDS_PER_SEMITONE)
        return chain._replace(shifts=chain.shifts[np.abs(chain.shifts - written) <= 1])


@lru_cache(maxsize=512)  # each shard of a collection asks again
def build_chain(
    melody: Melody,
    distribution: TempoDistribution,
    frontend: Quantiser,
    weight_exponent: float,
    extra_note_bar: float,
    chroma: bool,
) -> TempoChain:
    """A note earns its mean salience times its written length to the power ``weight_exponent``.

    An optional or repeated note pays ``extra_note_bar`` of that, so it is played only where the salience is better.
    """
    graph = unrolling.unroll(melody)
    pitches, steps, seconds, weights, bars, origins = list[float](), [], [], [], [], list[list[int]]()
    exits: dict[int, list[int]] = {unrolling.START: [START]}
    arrivals: dict[int, list[int]] = {}
    for origin, target in graph.edges:
        arrivals.setdefault(target, []).append(origin)
    required = most = 0.0
    worth = note_weights(melody, weight_exponent)
    for step, (index, extra) in enumerate(zip(graph.notes, graph.extra, strict=True)):
        note, exits[step] = melody.notes[index], []
        weight = worth[index]
        required, most = required + weight * (not extra), most + weight
        pieces = math.ceil(note.seconds * melody.pace / _LONGEST_PIECE_SECONDS)
        for pitch in note.pitches or (math.nan,):
            for piece in range(pieces):
                entries = [node for origin in arrivals[step] for node in exits[origin]]
                origins.append([len(pitches) - 1] if piece else entries)
                pitches.append(pitch)
                steps.append(step)
                seconds.append(note.seconds / pieces)
                weights.append(weight / pieces)
                bars.append(extra_note_bar * extra)
            exits[step].append(len(pitches) - 1)
    finals = [node for origin in arrivals[unrolling.END] for node in exits[origin]]

    frame_seconds = bands.FRAME_SECONDS * (CHROMA_FRAMES if chroma else 1)
    either_side = round(distribution.octaves / distribution.step)
    tempos = np.arange(-either_side, either_side + 1) * distribution.step
    frames = np.array(seconds)[:, None] * melody.pace / frame_seconds * 2**tempos
    lengths = np.round(frames).clip(1, LONGEST_NODE).astype(np.int32)
    scale = FULL_SCORE / most
    gains, note_score = np.array(weights) * scale, required * scale / sum(not note.optional for note in melody.notes)
    moves = 2 * np.arange(round(distribution.farthest_move / distribution.step)) + 1
    rows, lowest_pitch = _rows(np.array(pitches), frontend)
    counts = [len(group) for group in origins]

    def scores(values: NDArray) -> NDArray:
        return np.round(values).clip(-FULL_SCORE, FULL_SCORE).astype(np.int32)

    chain = Chain(
        rows,
        lengths,
        *fixed_point(lengths, gains[:, None] * 2 ** (distribution.haste * tempos.clip(max=0))),
        first_edge=np.cumsum([0, *counts], dtype=np.int32),
        origins=np.concatenate(origins, dtype=np.int32),
        edge_scores=np.repeat(scores(-gains * bars), counts),
        start_scores=scores(-distribution.start_cost * note_score * tempos**2),
        move_costs=scores(distribution.move_cost * note_score * distribution.step**2 * moves),
        final_scores=np.where(np.isin(np.arange(len(rows)), finals), 0, FLOOR).astype(np.int32),
    )
    shifts = np.arange(bands.BANDS_PER_OCTAVE if chroma else max(1, bands.WIDE_BANDS - rows.max()))
    typical = melody.seconds * melody.pace / frame_seconds
    longest = int(lengths[:, -1].sum())
    return TempoChain(
        chain,
        np.array(pitches),
        np.array(steps),
        np.array(seconds),
        np.array(weights) / required,
        lowest_pitch,
        shifts,
        required * scale,
        frame_seconds,
        longest,
        typical,
    )


def note_weights(melody: Melody, exponent: float) -> list[float]:
    """Notes that repeat one pitch say no more than one long note, so they share its weight. Rests have none."""
    weights = []
    for pitches, run in groupby(melody.notes, lambda note: note.pitches):
        lengths = [note.seconds for note in run]
        weights += [bool(pitches) * sum(lengths) ** (exponent - 1) * length for length in lengths]
    return weights


def _rows(pitches: NDArray, frontend: Quantiser) -> tuple[NDArray, float]:
    """Each node's band above the melody's lowest, and the written pitch of that lowest band."""
    sounding = ~np.isnan(pitches)
    semitones = frontend.snap(pitches[sounding]) * frontend.semitones_per_step
    rows = np.zeros(len(pitches), np.int32)
    rows[sounding] = np.round((semitones - semitones.min()) * bands.BANDS_PER_SEMITONE)
    return rows, float(np.median(pitches[sounding] - rows[sounding] / bands.BANDS_PER_SEMITONE))
