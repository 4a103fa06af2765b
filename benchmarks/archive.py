"""What an archive does to a search: ranking among hours of other music, and verdicts where the query is absent."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from omegaconf import OmegaConf

import melodyhmm
from melodyhmm.evaluation.metrics import search_figures
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.io.audio import encode_wav, stream_audio
from melodyhmm.searching.rerank.learned import COEFFICIENTS

PLAYED, SUNG = ("violin", "winds", "quartet", "piano"), ("pop", "band", "records", "makam")
_RATE = 22_050


@dataclass
class LeftOut:
    """``fits`` is the work folder of ``scripts.fit_ranking``; without it, the project's own coefficients are used."""

    fits: Path | None = None

    def settings(self, name: str) -> dict[str, Any]:
        if self.fits is None or not (folder := self.fits / f"without-{name}").is_dir():
            return {}
        null_model: Any = OmegaConf.load(folder / "note_alignment.yaml")
        for_midi = {f"model.midi.chance.{key}": value for key, value in null_model.items() if key != "_target_"}
        return {"model.audio.reranker.coefficients": folder / COEFFICIENTS.name, **for_midi}


def write_backwards(sets: Path, folder: Path, speeds: Sequence[float] = (1.0,)) -> None:
    """Every real recording reversed, at each of the ``speeds``. Files that are there are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in (path for name in PLAYED + SUNG for path in (sets / name / "audio").iterdir()):
        copies = {folder / f"{path.parts[-3]}-{path.stem}-{speed:.3f}.wav": speed for speed in speeds}
        if not all(map(Path.exists, copies)):
            samples = np.concatenate(list(stream_audio(path, _RATE)))[::-1]
            for copy, speed in copies.items():
                copy.write_bytes(encode_wav(samples, round(_RATE * speed)))


def among_other_music(sets: Path, left_out: LeftOut) -> None:
    """The other music is every real recording played backwards, and the other repertoire as it is."""
    print("\n| | MAP | right first hits that match | false matches: backwards | forwards | best chance under 0.05 |")
    with TemporaryDirectory() as backwards:
        write_backwards(sets, Path(backwards))
        for name in PLAYED + SUNG:
            annotated, settings = read_search_set(sets / name, "queries"), left_out.settings(name)
            forwards = [sets / other / "audio" for other in (SUNG if name in PLAYED else PLAYED)]
            hits = melodyhmm.search(annotated.queries, [*annotated.collections, backwards, *forwards], 100, **settings)
            firsts = [hit for hit in hits if hit.rank == 1]
            right = [hit.match for hit in firsts if any(judged.ranks for judged in annotated.judge([hit]).values())]
            absent = [melodyhmm.search(annotated.queries, other, 1, **settings) for other in (backwards, forwards)]
            figures = (
                search_figures(annotated.judge(hits), 1, 0)["map"],
                np.mean(right),
                *(np.mean([hit.match for hit in found]) for found in absent),
                np.mean([hit.chance is not None and hit.chance < 0.05 for found in absent for hit in found]),
            )
            print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in figures)} |", flush=True)


def behind_the_prefilter(sets: Path, left_out: LeftOut, backwards: Path, *configs: dict[str, Any]) -> None:
    """Each set among eleven reversed copies of all, at other speeds, and the other repertoire: over 20 hours."""
    write_backwards(sets, backwards, (2 ** np.linspace(-0.35, 0.35, 11)).tolist())
    print(f"\n| MAP / queries whose first hit is a right match | {' | '.join(PLAYED + SUNG)} | mean |")
    for config in configs or ({"model.audio.prefilter": "null"}, {}):
        rows = []
        for name in PLAYED + SUNG:
            annotated = read_search_set(sets / name, "queries")
            forwards = [sets / other / "audio" for other in (SUNG if name in PLAYED else PLAYED)]
            collection, settings = [*annotated.collections, backwards, *forwards], left_out.settings(name) | config
            hits = melodyhmm.search(annotated.queries, collection, 100, **settings)
            firsts = annotated.judge(hit for hit in hits if hit.rank == 1 and hit.match).values()
            rows.append(
                (search_figures(annotated.judge(hits), 1, 0)["map"], np.mean([bool(first.ranks) for first in firsts]))
            )
        cells = (f"{mean:.3f} / {share:.2f}" for mean, share in (*rows, np.mean(rows, 0)))
        print(f"| {config or 'default'} | {' | '.join(cells)} |", flush=True)


def hums_in_other_tunes(sets: Path, left_out: LeftOut) -> None:
    annotated = read_search_set(sets / "humming", "queries")
    hummed = {place.file for places in annotated.truth.values() for place in places}
    others = [path for path in sorted((sets / "humming/midi").iterdir()) if str(path) not in hummed]
    hits = melodyhmm.search(annotated.queries, others, 1, **left_out.settings("humming"))
    print(f"hums with a match among tunes that nobody hummed: {sum(hit.match for hit in hits)} of {len(hits)}")


def in_no_music(sets: Path, left_out: LeftOut) -> None:
    noise = np.random.default_rng(0).standard_normal(120 * _RATE)
    pink = np.fft.irfft(np.fft.rfft(noise) / np.arange(1, len(noise) // 2 + 2) ** 0.5)
    sounds = {"noise": [(noise, _RATE), (pink, _RATE)], "silence": (0 * noise, _RATE), "speech": sets / "talk"}
    for label, sound in sounds.items():
        hits = [melodyhmm.search(sets / name / "queries", sound, 1, **left_out.settings(name)) for name in PLAYED]
        queries = sum(len(hit.queries) for hit in hits)
        print(f"queries with a match in {label}: {sum(hit.match for found in hits for hit in found)} of {queries}")
