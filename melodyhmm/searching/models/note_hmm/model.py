"""Define the search model that decodes recordings, window by window, with a network of note HMMs for each melody.

A *unit* is the HMM of one pitch, or of a rest, and the *bank* holds them all. A melody's *block* is a graph with a
*node* for each choice of pitch of each note. A *network* has a copy of the block for each of several keys, beside
*fillers*: single units that take whatever is not the melody. A *pass* is one trip of the best path through a copy. "The
paper" is Durey and Clements, "Melody Spotting Using Hidden Markov Models".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.windows import windows
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.note_features import NoteFeatures
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.io.typed import name_pitch
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import END, PITCH, START
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank
from melodyhmm.searching.models.note_hmm.network import MelodyBlock, NodeVisit, SpottingNetwork
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.searching.stages import SearchOptions

# A recording is decoded in windows of so many frames, which overlap by so many for each note of the longest melody.
_WINDOW_FRAMES = 4000
_OVERLAP_FRAMES_A_NOTE = 40
# A unit is heard in a window if it is the likeliest in at least so many frames.
_FRAMES_HEARD = 2
# A key is tried in a window only if at least this share of the melody's pitches are heard there.
_SHARE_OF_NOTES_HEARD = 0.75
# The transitions are a dense table. So a melody may have only so many nodes, and many keys take several networks, with
# about so many states each.
_MOST_NODES = 600
_STATES_PER_NETWORK = 1000


@dataclass(kw_only=True)
class NoteHMM(Model):
    """The model that spots a melody in audio as a speech recogniser spots a word.

    Args:
        tracker: one of the paper's three sets of features.
        weights: a file from ``melodyhmm train model=note_hmm``. Without one, the notes are harmonic templates.
        lowest_pitch, highest_pitch: the MIDI numbers between which there are templates.
        all_keys: whether to try every transposition that fits, or only the written pitch.
        filler_penalty: the paper's P_n, the probability of a filler note that is in the melody.
        rests_between: whether the melody's notes may be detached.
        frame_limit: the most nats that one frame can count against a state.
        by_file: whether spectra are normalised by the file, and not by the frame. Trained weights keep their own way.
    """

    finds_only_matches = True  # the fillers take whatever is not the melody
    tracker: NoteFeatures
    weights: str | None = None
    lowest_pitch: int = 36
    highest_pitch: int = 91
    all_keys: bool = True
    filler_penalty: float = 1 / 1000
    rests_between: bool = True
    frame_limit: float | None = 6.0
    by_file: bool = False

    def __post_init__(self) -> None:
        require_number("model.lowest_pitch", self.lowest_pitch, 0, 126, whole=True)
        require_number("model.highest_pitch", self.highest_pitch, self.lowest_pitch + 1, 127, whole=True)
        require_number("model.filler_penalty", self.filler_penalty, 1e-30, 1)
        require_number("model.frame_limit", self.frame_limit or 0, 0, 1e6)
        if self.weights is None:
            self.bank = NoteBank.from_templates(self.tracker, self.lowest_pitch, self.highest_pitch, self.by_file)
        else:
            self.bank = NoteBank.load(self.weights, self.tracker)

    def suited_to(self, midi: bool) -> Model | None:
        return None if midi else self

    def check(self, melody: Melody) -> None:
        block = MelodyBlock(melody)
        if not self._shifts_that_fit(block):
            lowest = name_pitch(self.bank.lowest)
            highest = name_pitch(self.bank.lowest + self.bank.rest - 1)
            raise InputError(f"this model has the notes {lowest} to {highest}, and the melody does not fit there")
        if len(block.pitches) > _MOST_NODES:
            raise InputError("too many alternatives for this model; try model=tempo")

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        """Spot every melody in each window of each recording. The melodies share a window's scores."""
        blocks = [MelodyBlock(melody) for melody in melodies]
        found: list[list[Occurrence]] = [[] for _ in melodies]
        overlap = _OVERLAP_FRAMES_A_NOTE * max(len(melody.notes) for melody in melodies)
        for part_number, part in enumerate(parts):
            assert isinstance(part, AudioPart)
            frame_count = math.ceil(part.seconds / self.tracker.frame_seconds)
            for first, last in windows(frame_count, _WINDOW_FRAMES, overlap):
                scores = self._frame_scores(part, first, last, options.device)
                heard = _units_heard(scores)
                for query, block in enumerate(blocks):
                    found[query] += self._spot(block, heard, scores, part_number, first)
                    found[query] = distinct(found[query], options.top)
        return found

    @torch.no_grad()
    def _frame_scores(self, part: AudioPart, first: int, last: int, device: torch.device) -> Tensor:
        """Score every state of the bank in the frames from ``first`` up to ``last``, as ``[frames, states]``.

        A score is the state's log likelihood less that of the frame's best state. With ``frame_limit``, a tanh then
        halves the small differences, and keeps every score above ``-frame_limit``.
        """
        observed = torch.as_tensor(part.store.read("observed", first, last), device=device)
        level = torch.as_tensor(part.store.read("level", first, last), device=device)
        emissions = self.bank.emissions.to(device)
        scores = emissions(self.bank.observations(observed, level))
        scores = scores - scores.amax(1, keepdim=True)
        if not self.frame_limit:
            return scores
        # Bins are far from independent, so one odd frame would otherwise outweigh every penalty.
        return -self.frame_limit * torch.tanh(-scores / self.frame_limit / 2)

    def _shifts_that_fit(self, block: MelodyBlock) -> list[int]:
        """List the allowed transpositions, in semitones, with which the bank has every note of the melody."""
        lowest = self.bank.lowest - min(block.pitches)
        end = self.bank.lowest + self.bank.rest - max(block.pitches)
        return [shift for shift in range(lowest, end) if self.all_keys or shift == 0]

    def _networks(self, block: MelodyBlock, heard: set[int]) -> Iterator[SpottingNetwork]:
        """Yield networks that, between them, try a melody in every promising key.

        A key is promising if enough of the melody's units are among the ``heard`` ones of the window. The keys are
        dealt out over as many networks as keep each to about ``_STATES_PER_NETWORK`` states.
        """
        needed = _SHARE_OF_NOTES_HEARD * len(block.required_pitches)
        shifts = []
        in_melody: set[int] = set()
        for shift in self._shifts_that_fit(block):
            units = block.units(self.bank, shift)
            if len(heard.intersection(units)) >= needed:
                shifts.append(shift)
                in_melody.update(units)
        filler_units = sorted(heard | in_melody | {self.bank.rest})
        fillers = {unit: unit in in_melody for unit in filler_units}

        states_of_a_copy = 2 * STATES * len(block.pitches)  # each node is followed by a rest of its own
        network_count = math.ceil(len(shifts) * states_of_a_copy / _STATES_PER_NETWORK)
        for first in range(min(network_count, len(shifts))):
            own_shifts = shifts[first::network_count]
            yield SpottingNetwork(self.bank, block, own_shifts, fillers, self.filler_penalty, self.rests_between)

    def _spot(self, block: MelodyBlock, heard: set[int], scores: Tensor, part: int, first: int) -> Iterator[Occurrence]:
        """Yield a melody's occurrences in one window of a recording.

        Args:
            block: the melody.
            heard: the units that are heard in the window.
            scores: ``[frames, states]``, the window's scores of the bank's states.
            part: the recording's position among the parts that are searched.
            first: the frame of the recording at which the window starts.
        """
        for network in self._networks(block, heard):
            states, path_scores = network.decode(scores)
            for shift, visits in network.passes(states):
                rows = [(visit.first, visit.last, block.pitches[visit.node] + shift) for visit in visits]
                notes = np.array(rows, float)
                # Convert starts and ends to seconds. A frame's time is that of its middle, hence the half frame.
                notes[:, :PITCH] = (notes[:, :PITCH] + first - 0.5) * self.tracker.frame_seconds
                yield Occurrence(
                    part,
                    start=notes.item(0, START),
                    end=notes.item(-1, END),
                    score=_score_of_pass(visits, path_scores),
                    transposition=shift + block.tuning,
                    notes=notes,
                )


def _units_heard(scores: Tensor) -> set[int]:
    """Find the units that hold the best state in ``_FRAMES_HEARD`` or more frames of ``[frames, states]`` scores."""
    likeliest_units = scores.argmax(1).cpu() // STATES
    is_heard = likeliest_units.bincount() >= _FRAMES_HEARD
    return set(is_heard.nonzero()[:, 0].tolist())


def _score_of_pass(visits: list[NodeVisit], path_scores: NDArray) -> float:
    """Score a pass through the melody by the average of two means of ``path_scores``, which is ``[frames]``.

    One is over all its frames. The other is over its notes, which count alike whatever their lengths, so that a note
    that is squeezed in where it is not played is not lost among long ones.
    """
    by_note = np.mean([path_scores[visit.first : visit.last].mean() for visit in visits])
    by_frame = path_scores[visits[0].first : visits[-1].last].mean()
    return float(by_note + by_frame) / 2
