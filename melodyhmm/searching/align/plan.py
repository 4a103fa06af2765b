"""What the aligner's definition and its kernel are both given."""

from typing import NamedTuple

from melodyhmm.align.tempo import OVERHANG_SECONDS, TempoChain
from melodyhmm.features.bands import FRAME_SECONDS

SLACK = 0.15  # of a candidate's length: how far its end may move
LEAST_SLACK_FRAMES = 4
OVERHANG_FRAMES = round(OVERHANG_SECONDS / FRAME_SECONDS)
SHIFTS_TRIED = 3
WORTH_TRYING = 0.8  # of the most promising shift's salience
CLEAR_NOTE = 0.8  # of the full salience


class Plan(NamedTuple):
    """One melody's chains. If the scan ran on chroma, its own path shows where the full chain is worth running."""

    scanned: TempoChain
    full: TempoChain
    before: int  # frames before a rough end that can be read
    after: int

    @classmethod
    def of(cls, scanned: TempoChain, full: TempoChain) -> "Plan":
        longest = scanned.longest * round(scanned.frame_seconds / FRAME_SECONDS)
        after = max(LEAST_SLACK_FRAMES, round(SLACK * longest)) * (scanned is not full)
        return cls(scanned, full, longest + 2 * after, after)
