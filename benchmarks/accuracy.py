"""Every accuracy figure in ``docs/figures.md``, from a folder of annotated sets.

python -m benchmarks.accuracy SETS [TABLE ...]
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import melodyhmm
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.io.audio import encode_wav, stream_audio

AUDIO_SETS = (
    "violin",
    "violin:queries-rough",
    "winds",
    "solo-rendered",
    "quartet",
    "ensemble-rendered",
    "pop",
    "makam",
)
MIDI_SETS = ("humming", "arrangements", "arrangements:queries-medium", "arrangements:queries-high")
PATTERN_SETS = ("patterns-rendered", "patterns-sung")


def table(sets: Path, names: Sequence[str], figures: Sequence[str], *configs: str) -> None:
    """A Markdown row for each config, which is written as on the command line."""
    print(f"\n| {' / '.join(figures)} | {' | '.join(names)} |\n|{' --- |' * (len(names) + 1)}")
    for config in configs:
        cells = []
        for name in names:
            folder, _, queries = name.partition(":")
            settings = {
                "frontend": "quarter_tone" if folder in ("makam", *PATTERN_SETS) else None,
                "queries": queries or None,
            }
            found = melodyhmm.evaluate(sets / folder, **settings | dict(word.split("=") for word in config.split()))
            cells.append(" / ".join(f"{found[figure]:.3f}" for figure in figures))
        print(f"| `{config}` | {' | '.join(cells)} |", flush=True)


def no_match(sets: Path) -> None:
    """How often right first hits are called a match, and how often anything else is."""
    rng, rate = np.random.default_rng(0), 16_000
    noise = rng.standard_normal(120 * rate)
    others: dict[str, object] = {"pop": sets / "pop/audio", "makam": sets / "makam/audio", "silence": (0 * noise, rate)}
    others["noise"] = [
        (noise, rate),
        (np.fft.irfft(np.fft.rfft(noise) / np.arange(1, len(noise) // 2 + 2) ** 0.5), rate),
    ]
    if (sets / "speech").is_dir():
        others["speech"] = sets / "speech"
    for name in ("violin", "winds"):
        annotated = read_search_set(sets / name, "queries")
        hits = melodyhmm.search(annotated.queries, annotated.collections, top=1)
        right = [hit.match for hit in hits if any(judged.ranks for judged in annotated.judge([hit]).values())]
        false = {
            label: np.mean([hit.match for hit in melodyhmm.search(annotated.queries, other, top=1)] or [False])
            for label, other in others.items()
        }
        print(
            f"{name}: {sum(right)} of {len(right)} right first hits match; false matches:",
            {k: f"{v:.0%}" for k, v in false.items()},
        )


def sung_in_audio(sets: Path) -> None:
    """The first test clip of each class as a query over the training clips."""
    folder = sets / "patterns-sung"
    hits = melodyhmm.search(
        [min(label.iterdir()) for label in sorted((folder / "test").iterdir())], folder / "train", top=1
    )
    right = sum(Path(hit.query).parent.name == Path(hit.file).parent.name for hit in hits)
    print(f"sung queries with a clip of their class first: {right} of {len(hits)}")


def patterns_in_a_long_recording(sets: Path) -> None:
    """Five test clips of each class between stretches of other music, searched with the trained classifier."""
    folder, rate, rng = sets / "patterns-rendered", 16_000, np.random.default_rng(0)
    clips = [path for label in sorted((folder / "test").iterdir()) for path in sorted(label.iterdir())[:5]]
    music = np.concatenate(
        [block for path in sorted((sets / "winds/audio").iterdir()) for block in stream_audio(path, rate)]
    )
    pieces, places = [], []
    for number, at in enumerate(rng.permutation(len(clips))):
        pieces += [
            music[number * 8 * rate : (number + 1) * 8 * rate],
            np.concatenate(list(stream_audio(clips[at], rate))),
        ]
        end = sum(map(len, pieces)) / rate
        places.append((clips[at].parent.name, end - len(pieces[-1]) / rate, end))
    with TemporaryDirectory() as scratch:
        (path := Path(scratch, "long.wav")).write_bytes(encode_wav(np.concatenate(pieces), rate))
        hits = melodyhmm.search(
            melodyhmm.train(folder / "train", frontend="quarter_tone", folds=0), path, top=10, index=None
        )
    for top in (5, 10):
        found = sum(
            any(
                h.query == label
                and h.rank <= top
                and min(h.end, end) - max(h.start, start) >= 0.5 * (max(h.end, end) - min(h.start, start))
                for h in hits
            )
            for label, start, end in places
        )
        print(f"placed clips among their class's first {top} hits: {found} of {len(places)}")


TABLES: dict[str, Callable[[Path], None]] = {
    "default": lambda sets: table(sets, AUDIO_SETS, ["map"], "model=auto", "model=auto exact=true"),
    "models": lambda sets: table(sets, AUDIO_SETS, ["map"], "model=vdhmm", "model=note_alignment", "model=rank_order"),
    "tempo": lambda sets: table(
        sets,
        AUDIO_SETS,
        ["map"],
        *(f"model=tempo_{variant} tracker=hsn" for variant in ("varying", "fixed", "locally_fixed")),
        "model=tempo_varying tracker=hin",
    ),
    "strict": lambda sets: table(sets, ["violin", "winds"], ["map", "recall"], "experiment=melody_spotting"),
    "note_hmm": lambda sets: table(sets, ["winds"], ["map"], "model=note_hmm"),
    "midi": lambda sets: table(sets, MIDI_SETS, ["mrr", "top3", "top6", "top10"], "model=auto", "model=rank_order"),
    "patterns": lambda sets: table(
        sets, PATTERN_SETS, ["accuracy"], "model=vdhmm", "frontend=half_tone", "experiment=pattern_classification"
    ),
    "trackers": lambda sets: table(
        sets,
        PATTERN_SETS,
        ["accuracy"],
        *(f"tracker={name}" for name in ("autocorrelation", "constant_q", "narrowed_autocorrelation", "tolonen")),
    ),
    "no_match": no_match,
    "sung": sung_in_audio,
    "long": patterns_in_a_long_recording,
}

if __name__ == "__main__":
    for chosen in sys.argv[2:] or TABLES:
        TABLES[chosen](Path(sys.argv[1]))
