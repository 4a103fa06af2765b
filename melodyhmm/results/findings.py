"""A *finding*: a span that a task found, which remembers where its sound is so that it can be played and drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from melodyhmm.features.salience import LEAD
from melodyhmm.io.audio import Source
from melodyhmm.spans import Span


class PitchCurve(NamedTuple):
    """The pitch of a stretch of a recording, frame by frame."""

    origin: float  # the time of the first frame, in seconds
    step: float  # seconds from one frame to the next
    pitch: NDArray  # [frames] of MIDI numbers, with NaN where there is none


@dataclass(frozen=True)
class Provenance:
    """Where a finding's sound is, and what was heard there. Only the piece counts when findings are compared.

    Attributes:
        source: the file, or the samples in memory.
        piece: the number of the tune, from 1, in a file of several tunes (a *book*).
        channel: the channel of the pitch salience in which it was found, such as that of the leading voice.
        curve: the pitch that was measured there, if any was.
    """

    source: Source = field(compare=False)
    piece: int = 1
    channel: str = field(default=LEAD, compare=False)
    curve: PitchCurve | None = field(default=None, compare=False)


_UNKNOWN = Provenance(Path())


@dataclass(frozen=True)
class Finding(Span):
    """The base of hits, segments, a pattern's occurrences and the examples of a training report."""

    _provenance: Provenance = field(default=_UNKNOWN, repr=False, kw_only=True)


def provenance_of(finding: Finding) -> Provenance:
    """Return where a finding's sound is. For one that a user built, say from JSON, that is the file that it names."""
    provenance = finding._provenance
    if isinstance(provenance.source, Path) and provenance.source == _UNKNOWN.source:
        return Provenance(Path(finding.file))
    return provenance


def curve_of(finding: Finding) -> PitchCurve:
    """Return the pitch curve of a finding that is sure to have one, as occurrences and training examples are."""
    curve = provenance_of(finding).curve
    assert curve is not None
    return curve


def by_piece(findings: Sequence[Finding]) -> list[list[int]]:
    """Group the positions of ``findings`` by the recording, or the tune of a book, that each lies in."""
    groups: dict[tuple[str, int], list[int]] = {}
    for position, finding in enumerate(findings):
        groups.setdefault((finding.file, provenance_of(finding).piece), []).append(position)
    return list(groups.values())
