"""Render a set like the note-HMM paper's: ten tunes on five keyboard voices, always in the same key.

    python -m scripts.render_keyboard_set FOLDER

``FOLDER/transcribed`` is for training. ``FOLDER/audio`` holds other performances, with ``queries`` and ``truth.csv``.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

from melodyhmm.io.audio import encode_wav
from melodyhmm.io.typed import name_pitch, parse_notes
from melodyhmm.output.text import as_csv
from scripts.rendering.synthesise import Score
from scripts.rendering.tunes import TUNES, perform, write_midi

RATE = 22_050
VOICES = {"clarinet": 71, "flute": 73, "piano": 0, "saxophone": 64, "violin": 40}
TEST_TAKES = 2


def choose_queries() -> list[tuple[int, ...]]:
    """For each length from 3 to 10, the two most frequent strings of notes that have three pitches or more."""
    tunes = [tuple(map(round, parse_notes(text).pitches)) for text in TUNES.values()]
    queries = []
    for length in range(3, 11):
        counts = Counter(tune[at : at + length] for tune in tunes for at in range(len(tune) - length + 1))
        queries += [notes for notes, _ in counts.most_common() if len(set(notes)) >= 3][:2]
    return queries


def main(folder: Path) -> None:
    rng, queries = np.random.default_rng(0), choose_queries()
    truth: list[tuple] = [("query", "file", "start", "end", "kind")]
    for name in ("transcribed", "audio", "queries"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number, query in enumerate(queries):
        (folder / "queries" / f"q{number:02}.txt").write_text(" ".join(map(name_pitch, query)) + "\n")
    for voice, program in VOICES.items():
        for take in range(TEST_TAKES + 1):
            # One render for all ten tunes, since loading the sound font takes longer than playing one.
            score, performances, slot = Score(), {}, 30.0
            for index, (tune, text) in enumerate(TUNES.items()):
                performances[tune] = perform(text, rng, rng.uniform(90, 125), hold=rng.uniform(0.7, 0.95))
                score.play(0, program, performances[tune], index * slot)
            rendered = score.render(slot * len(TUNES), RATE).reshape(len(TUNES), -1)
            for (tune, notes), samples in zip(performances.items(), rendered, strict=True):
                samples = samples[: round((notes[-1].end + 0.7) * RATE)] / np.abs(samples).max()
                path = folder / ("audio" if take else "transcribed") / f"{tune}-{voice}-{take}.wav"
                path.write_bytes(encode_wav(samples + rng.normal(0, 10 ** rng.uniform(-3, -1.5), len(samples)), RATE))
                if not take:
                    write_midi(path.with_suffix(".mid"), notes)
                    continue
                for number, query in enumerate(queries):
                    for at in range(len(notes) - len(query) + 1):
                        if tuple(note.pitch for note in notes[at : at + len(query)]) == query:
                            span = (round(notes[at].start, 3), round(notes[at + len(query) - 1].end, 3))
                            truth.append((f"q{number:02}", path.name, *span, "must"))
    (folder / "truth.csv").write_text(as_csv(truth))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
