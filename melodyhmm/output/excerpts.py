"""The sound of hits."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import NDArray

from melodyhmm.errors import printable
from melodyhmm.io.audio import Source, encode_wav, read_excerpts
from melodyhmm.io.files import write_atomically
from melodyhmm.io.pieces import format_of, read_piece
from melodyhmm.io.sound import synthesise
from melodyhmm.results.hit import PlainHit

CLIP_RATE = 44_100
_CLIPS_AT_ONCE = 200


def sound_of(source: Source, rate: int, spans: list[tuple[float, float]], piece: int = 1) -> list[NDArray]:
    """The samples of each span of seconds, from an audio file, a piece of notes or memory."""
    if isinstance(source, Path) and format_of(source):
        voices = [track.notes for track in read_piece(source, piece).tracks]
        return [synthesise(voices, rate, max(0.0, start), end) for start, end in spans]
    return list(read_excerpts(source, rate, spans))


def excerpts(hits: Sequence[PlainHit], rate: int, margin: float = 0.0) -> list[NDArray]:
    """Each hit's samples. Each file is decoded once."""
    by_file = defaultdict(list)
    for number, hit in enumerate(hits):
        by_file[hit.file, hit._piece].append(number)
    sounds: dict[int, NDArray] = {}
    for (_, piece), numbers in by_file.items():
        spans = [(hits[number].start - margin, hits[number].end + margin) for number in numbers]
        sounds.update(zip(numbers, sound_of(hits[numbers[0]]._origin, rate, spans, piece), strict=True))
    return [sounds[number] for number in range(len(hits))]


def save_clips(hits: Sequence[PlainHit], folder: Path) -> None:
    """One WAV file a hit, named by query number, rank, file and time."""
    queries = {query: number for number, query in enumerate(dict.fromkeys(hit.query for hit in hits), 1)}
    in_order = sorted(hits, key=lambda hit: hit.file)
    for at in range(0, len(hits), _CLIPS_AT_ONCE):
        batch = in_order[at : at + _CLIPS_AT_ONCE]
        for hit, samples in zip(batch, excerpts(batch, CLIP_RATE), strict=True):
            stem = re.sub(r"[^\w.-]+", "_", printable(Path(hit.file).stem))[:50]
            name = f"q{queries[hit.query]:02}-{hit.rank:03}-{stem}-{hit.start:.1f}s.wav"
            write_atomically(folder / name, encode_wav(samples, CLIP_RATE), durable=False)
