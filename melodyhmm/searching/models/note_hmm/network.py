"""Build the spotting network of Durey and Clements's figure 5, and find its best path through a recording.

A *unit* is the three-state HMM of one pitch or of a rest, and the *bank* holds them all. The query's units are joined
into a melody *block*, of which each key has a copy. Single notes and the rest stand beside the copies as *fillers*,
which take whatever is not the melody, and the whole network loops. The best path marks the melody wherever it goes
through a copy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank, at_state
from melodyhmm.semimarkov import functional


class MelodyBlock:
    """A melody as a graph, with a node for each choice of pitch of each note. A rest lengthens the note before it.

    Attributes:
        pitches: each node's whole MIDI number.
        tuning: the semitones that were added to the written pitches to make them whole, as a median.
        required_pitches: the different pitches of the notes that are not optional. A choice counts as its last pitch.
        entries, exits: ``[nodes]``, 0 where the melody may begin, or end, and otherwise minus infinity.
        arcs: ``[nodes, nodes]``, the same for going on from one node to another.
    """

    def __init__(self, melody: Melody) -> None:
        """Round the melody's pitches to semitones, and tabulate the ways through its notes."""
        melody = melody.legato(merge_repeated=False)
        note_of_node: list[int] = []
        written: list[float] = []
        for number, note in enumerate(melody.notes):
            note_of_node += [number for _ in note.pitches]
            written += note.pitches
        whole = Quantiser().snap(np.array(written)) + round(written[0])
        self.pitches: list[int] = whole.tolist()
        self.tuning = float(np.median(whole - written))

        last_pitch = dict(zip(note_of_node, self.pitches, strict=True))
        self.required_pitches = {last_pitch[number] for number, note in enumerate(melody.notes) if not note.optional}

        # After those of the notes, the table has a row and a column for the melody's end, and the last for its start.
        end = len(melody.notes)
        ways = np.full((end + 2, end + 2), -np.inf, np.float32)
        for origin, target, _ in melody.successors():
            ways[origin, target] = 0
        self.entries = torch.from_numpy(ways[-1, note_of_node])
        self.exits = torch.from_numpy(ways[note_of_node, end])
        self.arcs = torch.from_numpy(ways[np.ix_(note_of_node, note_of_node)])

    def units(self, bank: NoteBank, shift: int) -> list[int]:
        """Return the bank's unit for each node, if the melody is transposed by ``shift`` semitones."""
        return [pitch + shift - bank.lowest for pitch in self.pitches]


class NodeVisit(NamedTuple):
    """The frames that a path spends in one node of the melody."""

    node: int
    first: int
    last: int  # the frame after the visit's last


@dataclass(frozen=True)
class SpottingNetwork:
    """Copies of a melody block in several keys, beside the fillers that they share.

    The network's units are, for each copy, its nodes and then a rest for each node; and last the fillers.

    Args:
        bank: the notes' HMMs.
        block: the melody.
        shifts: the transposition of each copy, in semitones.
        fillers: the bank's unit of each filler, mapped to whether it is a note of the melody in any key that is tried.
        filler_penalty: the probability of entering such a filler, which the paper calls P_n.
        rests_between: whether a rest may follow a note of the melody.
    """

    bank: NoteBank
    block: MelodyBlock
    shifts: list[int]
    fillers: dict[int, bool]
    filler_penalty: float
    rests_between: bool

    def decode(self, scores: Tensor) -> tuple[NDArray, NDArray]:
        """Find the best path, given the ``[frames, states]`` scores of the bank's states.

        Returns:
            The network's state in each frame, and the frame's score in that state.
        """
        device = scores.device
        units = self._units()
        entries, exits = self._entries_and_exits()
        transitions = self.bank.transitions(units, self._arcs(entries, exits)).to(device)
        initial = at_state(entries, 0).to(device)
        # A window may end in the middle of a unit.
        final = exits.repeat_interleave(STATES).to(device)

        bank_states = self.bank.states_of(units).to(device)
        emissions = scores.gather(1, bank_states.expand(len(scores), -1))
        # This is an ordinary HMM, so every segment is one frame.
        durations = scores.new_zeros(len(bank_states), 1)
        (path,) = functional.viterbi(
            emissions[None], transitions, durations, initial=initial, final=final, precise=False
        )
        path_scores = emissions[torch.arange(len(path.states)), path.states]
        return path.states.numpy(), path_scores.cpu().numpy()

    def passes(self, states: NDArray) -> Iterator[tuple[int, list[NodeVisit]]]:
        """Yield each pass of a path through the melody: its transposition, and its visits to the melody's nodes."""
        node_count = len(self.block.pitches)
        for copy, visits in groupby(self._unit_visits(states), key=lambda visit: visit[0]):
            if copy >= len(self.shifts):  # fillers
                continue
            played: list[NodeVisit] = []
            for _, node, first, last in visits:
                if node >= node_count:  # a rest
                    continue
                # A step that the melody does not allow means that the path went round the loop into the same copy.
                begins_again = bool(played) and self.block.arcs[played[-1].node, node] == -math.inf
                if begins_again:
                    yield self.shifts[copy], played
                    played = []
                played.append(NodeVisit(node, first, last))
            if played:
                yield self.shifts[copy], played

    def _unit_visits(self, states: NDArray) -> list[list[int]]:
        """Cut a path's ``[frames]`` states into its visits to units.

        Returns:
            ``[copy, place, first frame, frame after the last]`` for each visit. The first places of a copy are its
            nodes, and the others are their rests. A filler has a ``copy`` of ``len(shifts)`` or more.
        """
        enters_unit = (states % STATES == 0) & (np.diff(states, prepend=-1) != 0)
        edges = np.append(np.flatnonzero(enters_unit), len(states))
        firsts = edges[:-1]
        copies, places = np.divmod(states[firsts] // STATES, 2 * len(self.block.pitches))
        return np.column_stack((copies, places, firsts, edges[1:])).tolist()

    def _units(self) -> list[int]:
        """List the units of the network in order, each by its number in the bank."""
        rests = [self.bank.rest] * len(self.block.pitches)
        units = []
        for shift in self.shifts:
            units += self.block.units(self.bank, shift) + rests
        return units + list(self.fillers)

    def _entries_and_exits(self) -> tuple[Tensor, Tensor]:
        """Return the ``[units]`` log weights of entering each unit from the network's loop, and of leaving to it.

        With M choices, a copy of the melody is entered with the weight 2 / M, and a filler with 1 / M. A filler that is
        a note of the melody has ``filler_penalty`` instead. The rests inside a copy have no way in or out.
        """
        choices = self.bank.rest + 2  # the paper's M, which counts every possible filler, and the melody
        no_rests = (0, len(self.block.pitches))
        copy_entries = F.pad(self.block.entries + math.log(2 / choices), no_rests, value=-math.inf)
        copy_exits = F.pad(self.block.exits, no_rests, value=-math.inf)

        filler_entries = [self.filler_penalty if in_melody else 1 / choices for in_melody in self.fillers.values()]
        entries = torch.cat((copy_entries.repeat(len(self.shifts)), torch.tensor(filler_entries).log()))
        exits = torch.cat((copy_exits.repeat(len(self.shifts)), torch.zeros(len(self.fillers))))
        return entries, exits

    def _arcs(self, entries: Tensor, exits: Tensor) -> Tensor:
        """Return the ``[units, units]`` log weights of going from the end of one unit to the start of another.

        A path goes either round the network's loop, by ``exits`` and then ``entries``, or on within a copy of the
        block.
        """
        node_count = len(self.block.pitches)
        arcs = exits[:, None] + entries
        for copy in range(len(self.shifts)):
            first = 2 * node_count * copy
            nodes = slice(first, first + node_count)
            rests = slice(first + node_count, first + 2 * node_count)
            arcs[nodes, nodes] = torch.maximum(arcs[nodes, nodes], self.block.arcs)
            if self.rests_between:  # a node may go to its own rest, which goes on as the node would
                arcs[nodes, rests].fill_diagonal_(0)
                arcs[rests, nodes] = self.block.arcs
        return arcs
