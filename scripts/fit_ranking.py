"""Fit the reranker and every null model on a folder of annotated sets.

    python -m scripts.fit_ranking SETS [SETS ...] --sound SOUND --work FOLDER --together winds,quartet,inner-voices

``SOUND`` is the folder of ``scripts.fetch_sound``, whose held-out music is not read. The trial searches are kept in
``FOLDER``: empty it after changing a model or a tracker. ``FOLDER/without-SET`` gets the coefficients of a fit that
never saw that set, and the rates printed are those of such fits. The fit on all sets replaces the project's own, unless
``--dry-run`` is given.
"""

import argparse
import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from melodyhmm.collection import Collection
from melodyhmm.config import as_override, compose
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.searching.ranking import distinct
from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.learned import COEFFICIENTS, Coefficients, LearnedReranker
from melodyhmm.searching.significance import Chance
from scripts.fitting.chance import Observed, best_chance, fit_chance
from scripts.fitting.reranker import fit_reranker
from scripts.fitting.trials import NullTrial, kept, null_trials, ranking_trials, read_source, real_music


class NullModel(NamedTuple):
    settings: tuple[str, ...]
    midi: bool
    searches: int
    ceiling: float | None
    sample: int = 30


NULL_MODELS = {
    "reranker": NullModel(("model=tempo", "frontend=quarter_tone"), False, 3000, None, 90),
    "note_alignment": NullModel(("model=note_alignment",), True, 4000, 1.05),
    "tempo": NullModel(("model=tempo", "model.reranker=null"), False, 1500, 1.0, 90),
    "rank_order": NullModel(("model=rank_order",), True, 1000, 1.1),
    "rank_order_songs": NullModel(("model=rank_order", "model.whole_songs=true"), True, 600, 1.1),
    "melody_spotting": NullModel(("experiment=melody_spotting",), False, 600, None),
    "vdhmm": NullModel(("model=vdhmm",), False, 1000, None),
    "vdhmm_strict": NullModel(("model=vdhmm_strict",), False, 1000, None),
}


def run_trials(name: str, groups: dict[Path, str], sound: Path | None, work: Path) -> tuple[list[Any], list[NullTrial]]:
    """The ranking trials, which only the reranker has, and the null trials."""
    null_model = NULL_MODELS[name]
    config = compose("search", [*null_model.settings, as_override("index", work / "index")])
    with Collection._unlisted(None, config) as music, music._working():
        sources = [read_source(folder, group, music) for folder, group in groups.items()]
        real = real_music(sound, music) if sound and not null_model.midi else []
        ranking = kept(work / "ranking", partial(ranking_trials, sources, real, music)) if name == "reranker" else []
        nulls = partial(null_trials, sources, real, null_model.midi, music, null_model.searches, null_model.sample)
        return ranking, kept(work / name, nulls)


def observed(trial: NullTrial, reranker: Coefficients | None, sample: int) -> Observed:
    candidates = trial.candidates
    candidates = candidates.where(score=reranker.weigh(*trial.evidence)) if reranker and trial.evidence else candidates
    best = distinct(candidates, sample, LearnedReranker.near_tie if reranker else 0.0)
    return Observed(trial.melody, trial.hours, best.score.numpy())


def as_text(null_model: Chance, reranker: Coefficients | None) -> str:
    """A reranker's JSON file, or a model's YAML file, with a row of numbers to a line."""
    if reranker is None:
        lines = ["# Written by scripts/fit_ranking.py.", "_target_: melodyhmm.searching.significance.Chance"]
        for key, value in asdict(null_model).items():
            rows = key in ("written", "heard")
            lines += [f"{key}:", *(f"  - {row}" for row in value)] if rows else [f"{key}: {json.dumps(value)}"]
        return "\n".join(lines) + "\n"

    def table(rows: dict[str, Any]) -> str:
        return "{\n" + ",\n".join(f'    "{key}": {json.dumps(row)}' for key, row in rows.items()) + "\n  }"

    inputs = table(dict(zip((*FEATURES, "bias"), reranker.inputs.tolist(), strict=True)))
    parts = {
        "inputs": inputs,
        "outputs": reranker.outputs.tolist(),
        "network": reranker.network,
        "chance": table(asdict(null_model)),
    }
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in parts.items()) + "\n}\n"


def fit(name: str, groups: dict[Path, str], sound: Path | None, work: Path) -> str:
    """Write the fit without each group, and give the text of the fit on all."""
    ranking, nulls = run_trials(name, groups, sound, work)
    sample = NULL_MODELS[name].sample
    nulls, held_out = [trial for trial in nulls if len(trial.candidates)], list[float]()
    for without in (*dict.fromkeys(groups.values()), None):
        reranker = fit_reranker(ranking, without) if ranking else None
        seen = [observed(trial, reranker, sample) for trial in nulls if without not in (trial.group, *trial.searched)]
        null_model = fit_chance(seen, NULL_MODELS[name].ceiling, sample)
        held_out += [
            best_chance(null_model, observed(trial, reranker, sample)) for trial in nulls if trial.group == without
        ]
        for folder in (folder for folder, group in groups.items() if group == without):
            (left_out := work / f"without-{folder.name}").mkdir(exist_ok=True)
            (left_out / (COEFFICIENTS.name if reranker else f"{name}.yaml")).write_text(as_text(null_model, reranker))
    rates = ", ".join(f"under {limit}: {np.mean(np.less(held_out, limit)):.3f}" for limit in (0.01, 0.05, 0.5))
    print(f"{name}: the best chance in {len(held_out)} searches of unrelated music is {rates}", flush=True)
    return as_text(null_model, reranker)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "sets", type=Path, nargs="+", help="folders of sets; those with audio/, midi/ or scores/ are used"
    )
    parser.add_argument("--sound", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--together", nargs="*", default=[], help="sets that share music, with commas between them")
    parser.add_argument("--only", nargs="+", choices=list(NULL_MODELS), default=list(NULL_MODELS))
    parser.add_argument("--dry-run", action="store_true")
    arguments = parser.parse_args()
    found = (path for root in arguments.sets for kind in ("audio", "midi", "scores") for path in root.glob(f"*/{kind}"))
    related = {name: names for names in arguments.together for name in names.split(",")}
    folders = sorted({path.parent for path in found if (path.parent / "queries").is_dir()})
    groups = {folder: related.get(folder.name, folder.name) for folder in folders}
    if unknown := related.keys() - {folder.name for folder in folders}:
        parser.error(f"there is no set called {min(unknown)}")
    if len(set(groups.values())) < 3:
        parser.error("it takes three unrelated sets: one to leave out, one to search, and one for the queries")
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        text = fit(name, groups, arguments.sound, arguments.work)
        if not arguments.dry_run:
            (COEFFICIENTS if name == "reranker" else CONFIG_FOLDER / "chance" / f"{name}.yaml").write_text(text)


if __name__ == "__main__":
    main()
