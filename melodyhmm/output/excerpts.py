"""The sound of findings (hits, segments and other spans that a task found), as samples or as WAV files."""

import re
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import NDArray

from melodyhmm.errors import printable
from melodyhmm.io.audio import Source, encode_wav, read_excerpts
from melodyhmm.io.files import write_atomically
from melodyhmm.io.pieces import format_of, read_piece
from melodyhmm.io.sound import synthesise
from melodyhmm.results.findings import Finding, by_piece, provenance_of
from melodyhmm.results.hit import PlainHit

CLIP_RATE = 44_100
_CLIPS_AT_ONCE = 200  # how many clips have their samples in memory together
_LONGEST_STEM = 50  # characters of a recording's name that go into a clip's


def sound_of(source: Source, rate: int, times: list[tuple[float, float]], piece: int = 1) -> list[NDArray]:
    """Read excerpts of a recording as mono samples, or synthesise them if the source is a file of notes.

    Args:
        source: a file, or samples in memory.
        rate: the sample rate to return, in Hz.
        times: the start and the end of each excerpt, in seconds.
        piece: the number of the tune, from 1, in a file of several.
    """
    if isinstance(source, Path) and format_of(source):
        voices = [track.notes for track in read_piece(source, piece).tracks]
        return [synthesise(voices, rate, max(0.0, start), end) for start, end in times]
    return list(read_excerpts(source, rate, times))


def excerpts(findings: Sequence[Finding], rate: int, margin: float = 0.0) -> list[NDArray]:
    """Return each finding's mono samples, with ``margin`` more seconds at each end. Each file is decoded once."""
    sounds: dict[int, NDArray] = {}
    for positions in by_piece(findings):
        alike = [findings[position] for position in positions]
        provenance = provenance_of(alike[0])
        times = [(finding.start - margin, finding.end + margin) for finding in alike]
        samples = sound_of(provenance.source, rate, times, provenance.piece)
        sounds.update(zip(positions, samples, strict=True))
    return [sounds[position] for position in range(len(findings))]


def save_clips(hits: Sequence[PlainHit], folder: Path) -> None:
    """Write a WAV file for each hit, named by the number of its query, its rank, its file and its time."""
    queries = dict.fromkeys(hit.query for hit in hits)
    query_numbers = {query: number for number, query in enumerate(queries, 1)}
    by_file = sorted(hits, key=lambda hit: hit.file)
    for first in range(0, len(hits), _CLIPS_AT_ONCE):
        batch = by_file[first : first + _CLIPS_AT_ONCE]
        for hit, samples in zip(batch, excerpts(batch, CLIP_RATE), strict=True):
            stem = re.sub(r"[^\w.-]+", "_", printable(Path(hit.file).stem))[:_LONGEST_STEM]
            name = f"q{query_numbers[hit.query]:02}-{hit.rank:03}-{stem}-{hit.start:.1f}s.wav"
            write_atomically(folder / name, encode_wav(samples, CLIP_RATE), durable=False)
