"""Define what the aligner's torch definition and its kernels share: their inputs, their result and their limits.

A *chain* is a melody as a graph of notes, with the tempo as a hidden state. It is matched with *salience*, which says
how strongly each half-semitone *band* is heard in each frame, or with *chroma*, which is salience folded into one
octave. A *shift* is a transposition in bands, and *the scan* is the retriever's pass that found the candidates.

The limits are constants because they are compiled into the kernels.
"""

from typing import NamedTuple

from torch import Tensor

from melodyhmm.align.tempo import OVERHANG_SECONDS, TempoChain
from melodyhmm.features.bands import FRAME_SECONDS

SLACK = 0.15  # how far a candidate's end may move from where the scan put it, as a share of its length
LEAST_SLACK_FRAMES = 4  # the end of even the shortest candidate may move so far
OVERHANG_FRAMES = round(OVERHANG_SECONDS / FRAME_SECONDS)  # how far a path may reach beyond its part's ends
SHIFTS_TRIED = 3  # the most transpositions in which the full chain is run, after a scan of chroma
WORTH_TRYING = 0.8  # a transposition is tried only if it has this share of the best one's salience
CLEAR_NOTE = 0.8  # the share of the full salience that a note needs, to count as played a quarter tone off

# Where a candidate's channel lies in each stored byte of salience. A part with one channel uses the whole byte. One
# with two has the leading voice in the high four bits, and all voices in the low four.
WHOLE_BYTE = 0
HIGH_BITS = 1
LOW_BITS = 2


class MelodyPlan(NamedTuple):
    """One melody's chains, and how much salience they read around the end of a retrieved candidate.

    If the scan ran on chroma, its own chain is run again first. Its path, the *outline*, shows where and in which
    octaves the full chain is worth running.
    """

    scanned: TempoChain  # the chain that the scan ran
    full: TempoChain  # the chain over the full salience
    frames_before: int  # frames of salience to read before a candidate's rough end
    frames_after: int  # frames to read after it

    @classmethod
    def of(cls, scanned: TempoChain, full: TempoChain) -> "MelodyPlan":
        """Work out how much salience to read for these chains, which are one object unless the scan ran on chroma.

        After a scan of chroma, the end may move by the slack either way, and the start may be twice the slack earlier.
        """
        longest = scanned.longest * round(scanned.frame_seconds / FRAME_SECONDS)
        slack = 0 if scanned is full else max(LEAST_SLACK_FRAMES, round(SLACK * longest))
        return cls(scanned, full, longest + 2 * slack, slack)

    @property
    def has_outline(self) -> bool:
        """Whether the scan ran on chroma, so that its path must be traced before the full chain is run."""
        return self.scanned is not self.full


class RoughPlaces(NamedTuple):
    """Where the retriever found some candidates. Each tensor has a row for each of them."""

    plans: Tensor  # positions in a list of plans
    parts: Tensor  # positions in the batch's parts
    packings: Tensor  # WHOLE_BYTE, HIGH_BITS or LOW_BITS
    ends: Tensor  # frames
    shifts: Tensor  # bands by which the scanned chain was transposed

    def take(self, rows: Tensor | slice) -> "RoughPlaces":
        return RoughPlaces(*(column[rows] for column in self))


class BestPaths(NamedTuple):
    """The full chain's best path for each of some candidates. Where a score is not positive, the rest means nothing."""

    # [candidates, 6]: the score in the chain's units; the shift in bands; the start and the end in seconds; the written
    # length in seconds; and the count of notes.
    summaries: Tensor
    notes: Tensor  # [candidates, notes, DETUNED + 1], in seconds and at the written pitch
