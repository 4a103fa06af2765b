"""What an archive does to a search: ranking among hours of other music, and verdicts where the query is absent."""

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

PLAYED, SUNG = ("violin", "winds", "quartet", "piano"), ("pop", "band", "records", "makam")
ARCHIVE = (*HELD_OUT, "drascula-music", "hyperrogue-music", "singularity-music", "ufoai-music")  # 12.7 hours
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


def among_real_music(sets: Path, left_out: LeftOut, sound: Path | None, **config: Any) -> None:
    """``sound`` is the folder of ``scripts.fetch_sound``. Any match in the other music alone is false."""
    if sound is None:
        raise SystemExit("this table needs --sound")
    archive = [folder for package in ARCHIVE for folder in sound.glob(f"*/{package}")]
    rows = []
    print(f"\n| {config or ''} | MAP | found | false | false in the held-out half | chance under 0.05 there | alone |")
    for name in PLAYED + SUNG:
        annotated, settings = read_search_set(sets / name, "queries"), left_out.settings(name) | config
        among, alone, absent, unheard = (
            melodyhmm.search(annotated.queries, collection, top, **settings)
            for collection, top in (
                ([*annotated.collections, *archive], 100),
                (annotated.collections, 100),
                (archive, 1),
                (sound / "held-out", 1),
            )
        )
        firsts = annotated.judge(hit for hit in among if hit.rank == 1 and hit.match).values()
        rows.append(
            (
                search_figures(annotated.judge(among), 1, 0)["map"],
                np.mean([bool(first.ranks) for first in firsts]),
                *(np.mean([hit.match for hit in hits]) for hits in (absent, unheard)),
                np.mean([hit.chance is not None and hit.chance < 0.05 for hit in unheard]),
                search_figures(annotated.judge(alone), 1, 0)["map"],
            )
        )
        print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in rows[-1])} |", flush=True)
    print(f"| Mean | {' | '.join(f'{figure:.3f}' for figure in np.mean(rows, 0))} |")


def tunes_among_their_kind(sets: Path, left_out: LeftOut) -> None:
    """Each clip of ``tunebook`` against the others. The names of one tune's clips differ only in their endings."""
    clips = sets / "tunebook/queries"
    hits = melodyhmm.search(clips, clips, 40, exclude_self=True, **left_out.settings("tunebook"))
    pairs = {(Path(hit.query).stem, Path(hit.file).stem) for hit in hits if hit.match}
    for kind, same in (("the same tune's", True), ("another tune's", False)):
        matching = {a for a, b in pairs if a != b and (a.rpartition("-")[0] == b.rpartition("-")[0]) == same}
        print(f"clips that match {kind}: {len(matching)} of {len(hits.queries)}")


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
