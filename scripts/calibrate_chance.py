"""Fit ``configs/chance/``: search random tunes in other random tunes, where every hit is chance.

    python -m scripts.calibrate_chance WORK_FOLDER [MODEL ...]

The best hits of a query are taken as a Poisson process whose rate falls exponentially with the score, and the coefficients
of ``melodyhmm.models.chance`` are fitted by maximum likelihood.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from melodyhmm import jobs
from melodyhmm.config import CONFIG_FOLDER, as_override, compose
from melodyhmm.errors import InputError
from melodyhmm.frontend.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.melody import Melody, Note
from melodyhmm.models.chance import chance_terms
from scripts import compose as music
from scripts.render_scenes import render_batch
from scripts.tunes import write_midi

# model: the kind of collection, and how many queries of each kind
MODELS = {
    "tempo": ("audio", 300),
    "vdhmm": ("audio", 300),
    "vdhmm_strict": ("audio", 150),
    "note_hmm": ("audio", 40),
    "note_alignment": ("midi", 200),
    "rank_order": ("midi", 200),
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
        write_midi(folder / "midi" / f"{number}.mid", music.tune(rng, music.Key.random(rng), 67, 60 / rng.uniform(60, 130), 60, 0.02))


def random_query(rng: Generator, name: str, heard: bool) -> Melody:
    played = music.tune(rng, music.Key.random(rng), 67, 60 / rng.uniform(60, 130), 120, rests=0)[: round(2 ** rng.uniform(2, 4.8))]
    melody = Melody(name, tuple(Note((float(note.pitch),), note.end - note.start) for note in played))
    if heard:
        notes = melody.legato(merge_repeated=True).notes
        sung = (Note((note.pitches[0] + rng.normal(0, 0.35),), note.seconds * 2 ** rng.normal(0, 0.2)) for note in notes)
        return Melody(name, tuple(sung), heard=True)
    if rng.random() < 0.25:
        return Melody(name, tuple(replace(note, seconds=0.5) for note in melody.notes), has_tempo=False, has_rhythm=False)
    return replace(melody, has_tempo=rng.random() < 0.7)


def fit(scores: list[tuple[Melody, list[float]]], hours: float) -> list[float]:
    """Each query's lowest score is the threshold above which all of its hits were seen."""
    seen = [(melody, own) for melody, own in scores if len(own) >= 2]
    thresholds = torch.tensor([chance_terms(melody, own[-1]) for melody, own in seen], dtype=torch.float64)
    events = torch.tensor([chance_terms(melody, score) for melody, own in seen for score in own[:-1]], dtype=torch.float64)
    half, scale = events.shape[1] // 2, events.abs().mean(0).clamp(min=1e-9)
    start = torch.zeros(events.shape[1], dtype=torch.float64)
    start[half] = -1 / np.std([own[0] for _, own in seen]) / 4
    start[0] = -(thresholds @ start).mean()
    weights = (start * scale).requires_grad_()
    optimiser = torch.optim.LBFGS([weights], max_iter=2000, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        coefficients = weights / scale
        falls = -(events[:, :half] @ coefficients[half:])
        log_falls = torch.nn.functional.softplus(falls, beta=50).clamp(min=1e-300).log()
        total = hours * (thresholds @ coefficients).clamp(max=40).exp().sum() - (events @ coefficients + log_falls).sum()
        total.backward()
        return total

    optimiser.step(loss)
    return [float(f"{value:.4g}") for value in (weights.detach() / scale).tolist()]


def calibrate(model: str, folder: Path) -> None:
    kind, count = MODELS[model]
    config, rng = compose("search", [f"model={model}", as_override("index", folder / "index")]), np.random.default_rng(0)
    lines = ["# Written by scripts/calibrate_chance.py.", "_target_: melodyhmm.models.chance.Chance"]
    with jobs.workspace_for(config) as workspace:
        searcher = jobs.Searcher(config, workspace)
        collection = searcher.collection(folder / kind)
        for key, heard in (("written", False), ("heard", True)):
            melodies = []
            for number in range(count):
                try:
                    melodies += searcher.queries.read(random_query(rng, str(number), heard))[0]
                except InputError:
                    continue
            hits = searcher.search(melodies, collection, HITS)
            scores = [(melody, [hit.score for hit in hits if hit.query == melody.name]) for melody in melodies]
            lines.append(f"{key}: {fit(scores, collection.seconds / 3600)}")
    (CONFIG_FOLDER / "chance" / f"{model}.yaml").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    work = Path(sys.argv[1])
    if not work.exists():
        render(work)
    for name in sys.argv[2:] or MODELS:
        calibrate(name, work)
