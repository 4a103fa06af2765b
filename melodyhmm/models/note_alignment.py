"""Note-by-note alignment, for collections whose notes are known. Key and tempo may drift, and notes may be wrong, added
or left out. It costs one step a note, not one a frame, which is what makes large MIDI collections quick to search.

It follows no paper; ``semimarkov.recursions.drift.definition`` gives its equation.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align import unrolling
from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.align.drift.sequences import Pattern, Reference, Tolerances
from melodyhmm.align.peaks import peaks
from melodyhmm.errors import require_number
from melodyhmm.features.note_tables import joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions, windows
from melodyhmm.models.tempo import TempoModel
from melodyhmm.results.occurrence import Occurrence, distinct
from melodyhmm.runtime.devices import how_many_fit
from melodyhmm.searching.rerank.singing import Singing

_STRIDES = 3
_LONGEST_GAP_SECONDS = 10.0
_SHORTEST_GAP_SECONDS = 0.02
_UNKNOWN_TEMPO_SLACK = 0.25


@dataclass(frozen=True)
class Accuracy:
    """How exact a kind of query is. A perfect note earns 1, and every cost is in that unit."""

    pitch_error: float = 0.5  # semitones that cost 1
    wrong_pitch: float = 1.5  # the most that a pitch can cost
    key_drift: float = 0.05
    length_error: float = 0.6  # the log ratio that costs 1
    wrong_length: float = 0.7
    tempo_drift: float = 0.2
    tempo_error: float = 1.5  # the log ratio to the written tempo that costs 1
    extra_note: float = 0.4  # in the query
    missing_note: float = 0.6
    weight_exponent: float = 0.0  # long notes earn more, by their length to this power
    merge_repeated: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "merge_repeated":
                require_number(f"model's {name}", value, 0.01 * name.endswith("_error"), 100)


@dataclass(kw_only=True)
class NoteAlignment(Model):
    """Cutting a sung query into notes makes errors, so a ``verifier`` scores its best places again, frame by frame."""

    written: Accuracy = field(default_factory=Accuracy)
    heard: Accuracy = field(default_factory=Accuracy)
    verifier: TempoModel | None = None
    shortlist: int = 15  # places for the verifier, beyond the hits asked for
    singing: Singing | None = None  # without it, a sung query's score is the mean of the alignment's and the verifier's

    def __post_init__(self) -> None:
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)

    def shortlist_size(self, options: SearchOptions) -> int:
        return options.top + self.shortlist * (100 if options.exact else 1)

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        if self.verifier is None or not melody.heard:
            return rough
        opinions = self.verifier.second_opinions(melody, parts, rough)
        if self.singing:
            return list(map(Occurrence.rescored, rough, self.singing.scores(melody, parts, rough, opinions)))
        return [place.rescored((place.score + opinion) / 2) for place, opinion in zip(rough, opinions, strict=True)]

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        accuracies = [self.heard if melody.heard else self.written for melody in melodies]
        lines = {accuracy: _Line(parts, accuracy) for accuracy in set(accuracies)}
        options = replace(options, top=self.shortlist_size(options))
        return [
            _Query(melody, accuracy).search(lines[accuracy], options)
            for melody, accuracy in zip(melodies, accuracies, strict=True)
        ]


class _Line:
    """The notes of all parts, end to end."""

    def __init__(self, parts: Sequence[Part], accuracy: Accuracy) -> None:
        self.parts, (self.starts, self.ends, self.pitches) = joined_notes(parts)
        if accuracy.merge_repeated and len(self.parts):
            new = np.flatnonzero(np.r_[True, (np.diff(self.pitches) != 0) | (np.diff(self.parts) != 0)])
            self.ends = self.ends[np.r_[new[1:], len(self.ends)] - 1]
            self.parts, self.starts, self.pitches = self.parts[new], self.starts[new], self.pitches[new]
        log_gaps, skip_costs = np.zeros((2, _STRIDES, len(self.parts)), np.float32)
        for stride in range(1, _STRIDES + 1):
            gaps = self.starts[stride:] - self.starts[:-stride]
            allowed = (self.parts[stride:] == self.parts[:-stride]) & (gaps < _LONGEST_GAP_SECONDS * stride)
            log_gaps[stride - 1, stride:] = np.log(gaps.clip(min=_SHORTEST_GAP_SECONDS))
            skip_costs[stride - 1, stride:] = np.where(allowed, (stride - 1) * accuracy.missing_note, np.inf)
        self.reference = Reference(self.pitches.astype(np.float32), log_gaps, skip_costs)


class _Query:
    """A melody as a ``Pattern``, with a node for each pitch of each note."""

    def __init__(self, melody: Melody, accuracy: Accuracy) -> None:
        self.has_tempo, pace, melody = melody.has_tempo, melody.pace, melody.legato(accuracy.merge_repeated)
        graph = unrolling.unroll(melody)
        seconds = np.array([melody.notes[note].seconds for note in graph.notes]) * pace
        rewards = (seconds / np.median(seconds)).clip(0.25, 3) ** accuracy.weight_exponent
        nodes = [(step, pitch) for step, note in enumerate(graph.notes) for pitch in melody.notes[note].pitches]
        steps, pitches = (np.array(column) for column in zip(*nodes, strict=True))
        moves = sorted(
            (target, origin, stride, math.log(max(gap, _SHORTEST_GAP_SECONDS)), skipped * accuracy.extra_note)
            for first, last, gap, skipped in _jumps(graph, seconds, rewards)
            for origin in np.flatnonzero(steps == first)
            for target in np.flatnonzero(steps == last)
            for stride in range(1, (_STRIDES if not skipped else 2) + 1)
        )
        table = np.array(moves, float).reshape(-1, 5).T.copy()
        self.pattern = Pattern(
            pitches.astype(np.float32),
            rewards[steps].astype(np.float32),
            *table[:3].astype(np.int64),
            *table[3:].astype(np.float32),
        )
        self.seconds, self.span = seconds[steps], _STRIDES * len(graph.notes)
        written = np.cumsum([0, *(note.seconds for note in melody.notes)])
        self.spans = np.column_stack((written[:-1], written[1:]))[np.array(graph.notes)[steps]]
        self.full_score = float(rewards[1:][~np.array(graph.extra[1:])].sum())
        time_weight = melody.has_rhythm / accuracy.length_error**2
        first_weight = melody.has_rhythm / accuracy.tempo_error**2 * (1 if self.has_tempo else _UNKNOWN_TEMPO_SLACK)
        pitch_limits = (accuracy.pitch_error**-2, accuracy.wrong_pitch, accuracy.key_drift)
        self.tolerances = Tolerances(
            *pitch_limits, time_weight, accuracy.wrong_length, accuracy.tempo_drift, first_weight
        )

    def search(self, line: _Line, options: SearchOptions) -> list[Occurrence]:
        size, keep = how_many_fit(options.device, 24 * len(self.seconds), cpu_bytes=2 << 20), options.top * 3 // 2 + 1
        kept: list[tuple[float, int, NDArray]] = []  # score, the window's first note, and the path in it
        for first, last in windows(len(line.parts), max(size, 4 * self.span), self.span):
            reference = Reference(*(np.ascontiguousarray(table[..., first:last]) for table in line.reference))
            scores, chosen = align(self.pattern, reference, self.tolerances, options.device)
            best = scores.max(0)
            ends = peaks(best, max(1, len(self.seconds) // 2), kept[-1][0] if len(kept) == keep else 0.0)
            ends = ends[(ends >= self.span) | (first == 0)]  # the window before has the others whole
            for end in ends[np.argsort(-best[ends], kind="stable")[:keep]].tolist():
                kept.append((best.item(end), first, trace(self.pattern, chosen, int(scores[:, end].argmax()), end)))
            kept = sorted(kept, key=lambda entry: -entry[0])[:keep]
        return distinct(
            [self._occurrence(line, path[:, 0], path[:, 1] + first, score) for score, first, path in kept], options.top
        )

    def _occurrence(self, line: _Line, nodes: NDArray, elements: NDArray, score: float) -> Occurrence:
        notes = np.column_stack((line.starts[elements], line.ends[elements], line.pitches[elements]))
        transposition = float(np.sort(notes[:, 2] - self.pattern.values[nodes])[len(nodes) // 2])
        ratios = np.sort(self.seconds[nodes[:-1]] / np.diff(notes[:, 0]).clip(min=_SHORTEST_GAP_SECONDS))
        tempo = float(ratios[len(ratios) // 2]) if self.has_tempo else None
        return Occurrence(
            line.parts.item(elements[0]),
            notes.item(0, 0),
            notes.item(-1, 1),
            score / self.full_score,
            transposition,
            tempo,
            notes,
            covers=(self.spans.item(nodes[0], 0), self.spans.item(nodes[-1], 1)),
        )


def _jumps(graph: unrolling.Unrolled, seconds: NDArray, rewards: NDArray) -> Iterator[tuple[int, int, float, float]]:
    """From a step, to a step, the written time between, and the worth of the notes skipped: at most two."""
    following: dict[int, list[int]] = {}
    for origin, target in graph.edges:
        if origin >= 0 and target >= 0:
            following.setdefault(origin, []).append(target)
    for origin in following:
        reached, frontier = set(), [(origin, 0.0, 0.0)]
        for _ in range(_STRIDES):
            frontier, previous = [], frontier
            for step, gap, skipped in previous:
                for target in following.get(step, ()):
                    if target not in reached:
                        reached.add(target)
                        yield origin, target, gap + seconds[step], skipped
                        frontier.append((target, gap + seconds[step], skipped + rewards[target]))
