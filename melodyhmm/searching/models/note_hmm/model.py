"""The spotting network, and its best path through a recording.

The query's note HMMs are joined into a melody block. Every note and the rest stand beside it as fillers, and the whole
network loops. The best path through a recording marks the melody wherever it goes through the block.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.windows import windows
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.note_features import NoteFeatures
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.typed import name_pitch
from melodyhmm.melody import Melody
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank, at_state
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.searching.stages import SearchOptions
from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials

_WINDOW_FRAMES = 4000
_LONGEST_NOTE_FRAMES = 40  # only to size the windows' overlap
_SHARE_OF_NOTES_HEARD = 0.75  # a key is not tried where fewer of its notes ever sound
_MOST_BLOCKS = 600
_STATES_PER_NETWORK = 1000  # the transitions are a dense table, so many keys take several networks


@dataclass(kw_only=True)
class NoteHMM(Model):
    """``tracker`` is one of the three feature sets. Without ``weights``, the notes are harmonic templates."""

    finds_only_matches = True  # the fillers take whatever is not the melody
    tracker: NoteFeatures
    weights: str | None = None  # a file from `melodyhmm train model=note_hmm`
    lowest_pitch: int = 36
    highest_pitch: int = 91
    all_keys: bool = True
    filler_penalty: float = 1 / 1000  # P_n for a filler note that is in the melody
    rests_between: bool = True  # whether the melody's notes may be detached
    frame_limit: float | None = 6.0  # the most nats that one frame can count against a state
    by_file: bool = (
        False  # whether spectra are normalised by the file, not the frame; trained weights keep their own way
    )

    def __post_init__(self) -> None:
        require_number("model.lowest_pitch", self.lowest_pitch, 0, 126, whole=True)
        require_number("model.highest_pitch", self.highest_pitch, self.lowest_pitch + 1, 127, whole=True)
        require_number("model.filler_penalty", self.filler_penalty, 1e-30, 1)
        require_number("model.frame_limit", self.frame_limit or 0, 0, 1e6)
        templates = NoteBank.from_templates(self.tracker, self.lowest_pitch, self.highest_pitch)
        templates.by_file = self.by_file
        self.bank = templates if self.weights is None else NoteBank.load(self.weights, self.tracker)

    def suited_to(self, midi: bool) -> Model | None:
        return None if midi else self

    def check(self, melody: Melody) -> None:
        if not list(self._keys(_Block(melody))):
            low, high = name_pitch(self.bank.lowest), name_pitch(self.bank.lowest + self.bank.rest - 1)
            raise InputError(f"this model has the notes {low} to {high}, and the melody does not fit there")
        if len(_Block(melody).notes) > _MOST_BLOCKS:
            raise InputError("too many alternatives for this model; try model=tempo")

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        blocks, found = [_Block(melody) for melody in melodies], [list[Occurrence]() for _ in melodies]
        overlap, step = _LONGEST_NOTE_FRAMES * max(len(melody.notes) for melody in melodies), self.tracker.frame_seconds
        for number, part in enumerate(parts):
            assert isinstance(part, AudioPart)
            for first, last in windows(math.ceil(part.seconds / step), _WINDOW_FRAMES, overlap):
                scores = self._frame_scores(part, first, last, options.device)
                counts = (scores.argmax(1).cpu() // STATES).bincount(minlength=self.bank.rest + 1)
                heard = set((counts >= 2).nonzero()[:, 0].tolist())
                for block, so_far in zip(blocks, found, strict=True):
                    so_far += self._spot(block, heard, scores, number, first)
                    so_far[:] = distinct(so_far, options.top)
        return found

    @torch.no_grad()
    def _frame_scores(self, part: AudioPart, first: int, last: int, device: torch.device) -> Tensor:
        """Each state's log likelihood less the frame's best, ``[frames, states]``."""
        observed = torch.as_tensor(part.store.read("observed", first, last), device=device)
        level = torch.as_tensor(part.store.read("level", first, last), device=device)
        scores = self.bank.emissions.to(device)(self.bank.observations(observed, level))
        scores = scores - scores.amax(1, keepdim=True)
        # Bins are far from independent, so one odd frame would otherwise outweigh every penalty.
        return -self.frame_limit * torch.tanh(-scores / self.frame_limit / 2) if self.frame_limit else scores

    def _keys(self, block: "_Block") -> Iterator[int]:
        pitches = [pitch for _, pitch in block.notes]
        shifts = range(self.bank.lowest - min(pitches), self.bank.lowest + self.bank.rest - max(pitches))
        return (shift for shift in shifts if self.all_keys or shift == 0)

    def _spot(self, block: "_Block", heard: set[int], scores: Tensor, part: int, first: int) -> Iterator[Occurrence]:
        """Each key has a copy of the block, and all share the fillers. ``heard`` has the units that ever lead."""
        keys = {shift: [pitch + shift - self.bank.lowest for _, pitch in block.notes] for shift in self._keys(block)}
        needed = _SHARE_OF_NOTES_HEARD * len(set(block.required))
        shifts = [shift for shift, units in keys.items() if len(heard.intersection(units)) >= needed]
        in_melody = {unit for shift in shifts for unit in keys[shift]}
        fillers = {unit: unit in in_melody for unit in sorted(heard | in_melody | {self.bank.rest})}
        networks = math.ceil(len(shifts) * 2 * STATES * len(block.notes) / _STATES_PER_NETWORK)
        for group in (shifts[at::networks] for at in range(min(networks, len(shifts)))):
            states, fit = self._decode(block, [keys[shift] for shift in group], fillers, scores)
            for copy, notes in block.parse(states, len(group)):
                rows = np.array([(start, end, block.notes[at][1] + group[copy]) for at, start, end in notes], float)
                rows[:, :2] = (rows[:, :2] + first - 0.5) * self.tracker.frame_seconds
                # Each note counts alike, so that one squeezed in where it is not played is not lost among long ones.
                by_note = np.mean([fit[start:end].mean() for _, start, end in notes])
                score = float(by_note + fit[notes[0][1] : notes[-1][2]].mean()) / 2
                yield Occurrence(part, rows.item(0, 0), rows.item(-1, 1), score, group[copy] + block.tuning, None, rows)

    def _decode(
        self, block: "_Block", copies: list[list[int]], fillers: dict[int, bool], scores: Tensor
    ) -> tuple[NDArray, NDArray]:
        """Each frame's state, and its score there, on the best path through the network of figure 5.

        Its units are each copy's notes and then a rest for each note, and last the fillers, which map to whether they
        are in the melody.
        """
        count, blocks = len(block.notes), self.bank.rest + 2  # M counts every filler, and the melody
        units = [unit for notes in copies for unit in notes + [self.bank.rest] * count] + list(fillers)
        of_one_block = (block.entries + math.log(2 / blocks), block.exits)
        entries, exits = (F.pad(table, (0, count), value=IMPOSSIBLE).repeat(len(copies)) for table in of_one_block)
        filling = torch.tensor([self.filler_penalty if penalised else 1 / blocks for penalised in fillers.values()])
        entries, exits = torch.cat((entries, filling.log())), F.pad(exits, (0, len(fillers)))
        arcs = exits[:, None] + entries
        for at in range(0, 2 * count * len(copies), 2 * count):
            notes, rests = slice(at, at + count), slice(at + count, at + 2 * count)
            arcs[notes, notes] = torch.maximum(arcs[notes, notes], block.arcs)
            if self.rests_between:
                arcs[rests, notes] = block.arcs
                arcs[notes, rests].fill_diagonal_(0)
        tables = (at_state(entries, 0), self.bank.network(units, arcs), exits.repeat_interleave(STATES))
        initial, transitions, final = (table.to(scores.device) for table in tables)
        emissions = scores.gather(1, self.bank.states_of(units).to(scores.device).expand(len(scores), -1))
        potentials = Potentials(initial, transitions, final, scores.new_zeros(len(initial), 1), emissions[None])
        lengths = torch.tensor([len(scores)], device=scores.device)
        states = FrameTrellis(potentials, lengths, censored=False, precise=False).decode()[0].states
        return states.numpy(), emissions[torch.arange(len(states)), states].cpu().numpy()


class _Block:
    """The melody's graph of ``notes``, each a pair of its number in the melody and a whole MIDI pitch."""

    def __init__(self, melody: Melody) -> None:
        melody = melody.legato(merge_repeated=False)
        written = [(number, pitch) for number, note in enumerate(melody.notes) for pitch in note.pitches]
        pitches = np.array([pitch for _, pitch in written])
        whole = (Quantiser().snap(pitches) + round(pitches[0])).tolist()
        self.notes = [(number, pitch) for (number, _), pitch in zip(written, whole, strict=True)]
        self.tuning = float(np.median(whole - pitches))
        self.required = [dict(self.notes)[number] for number, note in enumerate(melody.notes) if not note.optional]
        ways = np.full((len(melody.notes) + 2,) * 2, IMPOSSIBLE, np.float32)
        for origin, target, _ in melody.successors():
            ways[origin, target] = 0
        numbers = [number for number, _ in self.notes]
        self.entries = torch.from_numpy(ways[-1, numbers])
        self.exits = torch.from_numpy(ways[numbers, len(melody.notes)])
        self.arcs = torch.from_numpy(ways[np.ix_(numbers, numbers)])

    def parse(self, states: NDArray, copies: int) -> Iterator[tuple[int, list[tuple[int, int, int]]]]:
        """Each pass through a copy of the block: the copy, and each note's place, first frame and end frame."""
        starts = np.flatnonzero((states % STATES == 0) & (np.diff(states, prepend=-1) != 0))
        copy_of, place_of = np.divmod(states[starts] // STATES, 2 * len(self.notes))
        ends = np.r_[starts[1:], len(states)]
        visits = np.column_stack((copy_of, place_of, starts, ends[: len(starts)])).tolist()
        for copy, run in groupby(visits, lambda visit: visit[0]):
            notes: list[tuple[int, int, int]] = []
            for _, place, start, end in run if copy < copies else ():
                if place >= len(self.notes):  # a rest
                    continue
                if notes and self.arcs[notes[-1][0], place] == IMPOSSIBLE:  # the melody at once again
                    yield copy, notes
                    notes = []
                notes.append((place, start, end))
            if notes:
                yield copy, notes
