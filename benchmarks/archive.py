"""Measure what an archive does to a search: ranking among hours of other music, and verdicts for an absent query."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

import melodyhmm
from melodyhmm.evaluation.metrics import search_figures
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.searching.rerank.learned import COEFFICIENTS
from scripts.fetch_sound import HELD_OUT

# The sets of audio, by how their tunes are performed.
PLAYED = ("violin", "winds", "quartet", "piano")
SUNG = ("pop", "band", "records", "makam")
ARCHIVE = (*HELD_OUT, "drascula-music", "hyperrogue-music", "singularity-music", "ufoai-music")  # 12.7 hours
_SAMPLE_RATE = 22_050  # of the generated noise


@dataclass
class LeftOut:
    """Chooses the coefficients of a fit that never saw the set that is searched.

    Attributes:
        fits: the work folder of ``scripts.fit_ranking``. Without it, the project's own coefficients are used.
    """

    fits: Path | None = None

    def settings(self, name: str) -> dict[str, Any]:
        """Give the keys that choose the reranker and the null model of MIDI that were fitted without this set."""
        if self.fits is None:
            return {}
        folder = self.fits / f"without-{name}"
        if not folder.is_dir():
            return {}
        null_model: Any = OmegaConf.load(folder / "note_alignment.yaml")
        for_midi = {f"model.midi.chance.{key}": value for key, value in null_model.items() if key != "_target_"}
        return {"model.audio.reranker.coefficients": folder / COEFFICIENTS.name, **for_midi}


def among_real_music(sets: Path, left_out: LeftOut, sound: Path | None, **config: Any) -> None:
    """Print a table of how each set of audio fares among the music in ``sound``, from ``scripts.fetch_sound``."""
    if sound is None:
        raise SystemExit("this table needs --sound")
    print(f"\n| {config or ''} | MAP | found | false | false in the held-out half | chance under 0.05 there | alone |")
    rows = []
    for name in PLAYED + SUNG:
        row = _figures_among_real_music(sets / name, sound, left_out.settings(name) | config)
        _print_row(name, row)
        rows.append(row)
    _print_row("Mean", np.mean(rows, 0))


def _figures_among_real_music(folder: Path, sound: Path, settings: dict[str, Any]) -> list[float]:
    """Work out one set's row of that table. Any match in the other music alone is false."""
    archive = [found for package in ARCHIVE for found in sound.glob(f"*/{package}")]
    annotated = read_search_set(folder, "queries")
    among_others = melodyhmm.search(annotated.queries, [*annotated.collections, *archive], 100, **settings)
    alone = melodyhmm.search(annotated.queries, annotated.collections, 100, **settings)
    in_archive = melodyhmm.search(annotated.queries, archive, 1, **settings)
    in_held_out = melodyhmm.search(annotated.queries, sound / "held-out", 1, **settings)

    first_matches = annotated.judge(hit for hit in among_others if hit.rank == 1 and hit.match)
    return [
        search_figures(annotated.judge(among_others), 1, 0)["map"],
        _share(bool(judged.ranks) for judged in first_matches.values()),
        _share(hit.match for hit in in_archive),
        _share(hit.match for hit in in_held_out),
        _share(hit.chance is not None and hit.chance < 0.05 for hit in in_held_out),
        search_figures(annotated.judge(alone), 1, 0)["map"],
    ]


def _share(verdicts: Iterable[bool]) -> float:
    return float(np.mean(list(verdicts)))


def _print_row(name: str, figures: Iterable[float]) -> None:
    cells = " | ".join(f"{figure:.3f}" for figure in figures)
    print(f"| {name} | {cells} |", flush=True)


def tunes_among_their_kind(sets: Path, left_out: LeftOut) -> None:
    """Search for each clip of ``tunebook`` in the others, and print how many match the same tune, and another."""
    clips = sets / "tunebook/queries"
    hits = melodyhmm.search(clips, clips, 40, exclude_self=True, **left_out.settings("tunebook"))
    match_the_same_tune = set()
    match_another_tune = set()
    for hit in hits:
        query = Path(hit.query).stem
        found = Path(hit.file).stem
        if not hit.match or query == found:
            continue
        if _tune_of(query) == _tune_of(found):
            match_the_same_tune.add(query)
        else:
            match_another_tune.add(query)
    print(f"clips that match the same tune's: {len(match_the_same_tune)} of {len(hits.queries)}")
    print(f"clips that match another tune's: {len(match_another_tune)} of {len(hits.queries)}")


def _tune_of(clip: str) -> str:
    """Name a clip's tune. The names of one tune's clips differ only after their last hyphen."""
    return clip.rpartition("-")[0]


def hums_in_other_tunes(sets: Path, left_out: LeftOut) -> None:
    """Print how many hums find a match among the tunes that nobody hummed."""
    annotated = read_search_set(sets / "humming", "queries")
    hummed = {place.file for places in annotated.truth.values() for place in places}
    others = [path for path in sorted((sets / "humming/midi").iterdir()) if str(path) not in hummed]
    hits = melodyhmm.search(annotated.queries, others, 1, **left_out.settings("humming"))
    print(f"hums with a match among tunes that nobody hummed: {sum(hit.match for hit in hits)} of {len(hits)}")


def in_no_music(sets: Path, left_out: LeftOut) -> None:
    """Print how many of the played sets' queries find a match in noise, in silence, and in speech."""
    white = np.random.default_rng(0).standard_normal(120 * _SAMPLE_RATE)
    spectrum = np.fft.rfft(white)
    pink = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** 0.5)
    sounds: dict[str, Any] = {
        "noise": [(white, _SAMPLE_RATE), (pink, _SAMPLE_RATE)],
        "silence": (np.zeros_like(white), _SAMPLE_RATE),
        "speech": sets / "talk",
    }
    for label, sound in sounds.items():
        query_count = 0
        match_count = 0
        for name in PLAYED:
            hits = melodyhmm.search(sets / name / "queries", sound, 1, **left_out.settings(name))
            query_count += len(hits.queries)
            match_count += sum(hit.match for hit in hits)
        print(f"queries with a match in {label}: {match_count} of {query_count}")
