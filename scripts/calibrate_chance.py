"""Fit ``configs/chance/``: search random tunes in other random tunes, where every hit is chance.

    python -m scripts.calibrate_chance WORK_FOLDER [MODEL ...]

``melodyhmm.models.chance`` describes the law that is fitted.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from melodyhmm import jobs
from melodyhmm.config import as_override, compose
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import InputError
from melodyhmm.frontend.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.melody import Melody, Note
from melodyhmm.models.chance import stretched, traits
from scripts.render_scenes import render_batch
from scripts.rendering import compose as music
from scripts.rendering.tunes import write_midi

# model: the collection, how many queries of each kind, and the score's ceiling
MODELS = {
    "tempo": ("audio", 300, 1.0),
    "vdhmm": ("audio", 200, None),
    "vdhmm_strict": ("audio", 100, None),
    "note_alignment": ("midi", 200, 1.05),
    "rank_order": ("midi", 150, 1.1),
}
HITS = 8
FIRST_SEED = 1000  # clear of the seeds that the lead network was trained on


def render(folder: Path) -> None:
    """Twenty minutes of audio, half of it solo, and five hours of MIDI."""
    rng = np.random.default_rng(FIRST_SEED)
    for kind in ("audio", "midi"):
        (folder / kind).mkdir(parents=True)
    for seed in (FIRST_SEED, FIRST_SEED + 1):
        scenes = render_batch(seed)
        mixed = scenes["lead"].astype(np.float32) + 0.7 * scenes["band"] * (rng.random((len(scenes["band"]), 1)) < 0.5)
        for number, samples in enumerate(np.array_split(mixed, 10)):
            (folder / "audio" / f"{seed}-{number}.wav").write_bytes(encode_wav(samples.ravel(), SAMPLE_RATE))
    for number in range(300):
        write_midi(
            folder / "midi" / f"{number}.mid",
            music.tune(rng, music.Key.random(rng), 67, 60 / rng.uniform(60, 130), 60, 0.02),
        )


def random_query(rng: Generator, name: str, heard: bool) -> Melody:
    played = music.tune(rng, music.Key.random(rng), 67, 60 / rng.uniform(60, 130), 120, rests=0)[
        : round(2 ** rng.uniform(2, 4.8))
    ]
    melody = Melody(name, tuple(Note((float(note.pitch),), note.end - note.start) for note in played))
    if heard:
        notes = melody.legato(merge_repeated=True).notes
        sung = (
            Note((note.pitches[0] + rng.normal(0, 0.35),), note.seconds * 2 ** rng.normal(0, 0.2)) for note in notes
        )
        return Melody(name, tuple(sung), heard=True)
    if rng.random() < 0.25:
        return Melody(
            name, tuple(replace(note, seconds=0.5) for note in melody.notes), has_tempo=False, has_rhythm=False
        )
    return replace(melody, has_tempo=rng.random() < 0.7)


def fit(scores: list[tuple[Melody, list[float]]], hours: float, bounded: bool) -> list[list[float]]:
    """The fall comes from how far each query's hits exceed its last one, and the level from where that lies."""
    seen = [(melody, np.array(own)) for melody, own in scores if len(own) >= 3 and own[0] > own[-1]]
    levels, slopes = (np.array(table) for table in zip(*(traits(melody, bounded) for melody, _ in seen), strict=True))
    excess, counts, lasts = np.array([((own[:-1] - own[-1]).mean(), len(own) - 1, own[-1]) for _, own in seen]).T
    log_falls = np.full(len(seen), -np.log(excess.mean()))
    for _ in range(50):  # Fisher scoring for exponential excesses
        fall = np.linalg.lstsq(slopes, log_falls + 0.5 * (1 - np.exp(log_falls) * excess), rcond=None)[0]
        log_falls = slopes @ fall
    falls = np.exp(log_falls)
    # Weighted by the fall, the errors are those of the log rate.
    level = np.linalg.lstsq(levels * falls[:, None], lasts * falls + np.log(counts / hours), rcond=None)[0]
    return [[float(f"{value:.4g}") + 0.0 for value in row.round(4)] for row in (level, fall)]


def calibrate(model: str, folder: Path) -> None:
    kind, count, ceiling = MODELS[model]
    config, rng = (
        compose("search", [f"model={model}", as_override("index", folder / "index")]),
        np.random.default_rng(0),
    )
    lines = [
        "# Written by scripts/calibrate_chance.py.",
        "_target_: melodyhmm.models.chance.Chance",
        f"ceiling: {ceiling or 'null'}",
    ]
    with jobs.workspace_for(config) as workspace:
        searcher = jobs.Searcher(config, workspace)
        collection = searcher.open_collection(folder / kind)
        for key, heard in (("written", False), ("heard", True)):
            melodies = []
            for number in range(count):
                try:
                    melodies += searcher.queries.melodies_of(random_query(rng, str(number), heard))[0]
                except InputError:
                    continue
            hits = searcher.search_melodies(melodies, collection, HITS)
            scores = [
                (melody, [stretched(hit.score, ceiling) for hit in hits if hit.query == melody.name])
                for melody in melodies
            ]
            lines += [f"{key}:", *(f"  - {row}" for row in fit(scores, collection.seconds / 3600, ceiling is not None))]
    (CONFIG_FOLDER / "chance" / f"{model}.yaml").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    work = Path(sys.argv[1])
    if not work.exists():
        render(work)
    for name in sys.argv[2:] or MODELS:
        calibrate(name, work)
