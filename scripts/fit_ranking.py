"""Fit the reranker and every null model on a folder of annotated sets.

    python -m scripts.fit_ranking SETS [SETS ...] --sound SOUND --work FOLDER --together winds,quartet,inner-voices

``SOUND`` is the folder of ``scripts.fetch_sound``, whose held-out music is not read. The trial searches are kept in
``FOLDER``: empty it after changing a model or a tracker. ``FOLDER/without-SET`` gets the coefficients of a fit that
never saw that set, and the rates printed are those of such fits. The fit on all sets replaces the project's own, unless
``--dry-run`` is given.
"""

import argparse
import json
import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.searching.query.variants import most_whole_notes
from melodyhmm.searching.ranking import distinct
from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.learned import COEFFICIENTS, Coefficients, LearnedReranker
from melodyhmm.searching.significance import Chance
from melodyhmm.store.recordings import Recording
from scripts.fitting.chance import Observed, best_chance, fit_chance
from scripts.fitting.no_music import write_no_music
from scripts.fitting.null_trials import NullPlan, NullTrial, null_trials
from scripts.fitting.reranker import fit_reranker, left_out_losses
from scripts.fitting.searcher import load_or_make, open_searcher
from scripts.fitting.sources import read_source, real_music
from scripts.fitting.trials import RankingTrial, ranking_trials


class NullModelRecipe(NamedTuple):
    """How one null model is fitted. ``ceiling`` and ``sample`` are those of ``Chance``."""

    overrides: tuple[str, ...]  # of `search`, which choose the model
    midi: bool  # whether the trials search MIDI, or else audio
    searches: int
    ceiling: float | None = None
    sample: int = 30
    most_seconds: float = math.inf  # of a collection, for a model that is too slow for long ones


NULL_MODELS = {
    "reranker": NullModelRecipe(("model=tempo", "frontend=quarter_tone"), midi=False, searches=3000, sample=90),
    "note_alignment": NullModelRecipe(("model=note_alignment",), midi=True, searches=4000, ceiling=1.05),
    "tempo": NullModelRecipe(("model=tempo", "model.reranker=null"), midi=False, searches=1500, ceiling=1.0, sample=90),
    "rank_order": NullModelRecipe(("model=rank_order",), midi=True, searches=1000, ceiling=1.1),
    "rank_order_songs": NullModelRecipe(
        ("model=rank_order", "model.whole_songs=true"), midi=True, searches=600, ceiling=1.1
    ),
    "melody_spotting": NullModelRecipe(("experiment=melody_spotting",), midi=False, searches=600),
    "vdhmm": NullModelRecipe(("model=vdhmm",), midi=False, searches=1000),
    "vdhmm_strict": NullModelRecipe(("model=vdhmm_strict",), midi=False, searches=1000),
    "note_hmm": NullModelRecipe(("model=note_hmm",), midi=False, searches=2000, ceiling=0.0, most_seconds=60),
}


def run_trials(
    name: str, groups: dict[Path, str], sound: Path | None, work: Path
) -> tuple[list[RankingTrial], list[NullTrial]]:
    """Run or load the trials of one of ``NULL_MODELS``. Only the reranker has any ranking trials.

    ``groups`` gives the group of each set's folder.
    """
    recipe = NULL_MODELS[name]
    with open_searcher(recipe.overrides, work) as searcher:
        sources = [read_source(folder, group, searcher) for folder, group in groups.items()]
        real: list[Recording] = []
        no_music: list[Recording] = []
        if sound and not recipe.midi:
            real = real_music(sound, searcher)
            no_music = searcher.index(write_no_music(sound, work / "no-music")).recordings
        rankings = []
        if name == "reranker":
            rankings = load_or_make(work / "ranking", partial(ranking_trials, sources, real, no_music, searcher))
        most_notes = most_whole_notes(searcher.model.as_written)
        plan = NullPlan(sources, real, no_music, recipe.midi, most_notes, recipe.most_seconds)
        make_nulls = partial(null_trials, plan, searcher, recipe.searches, recipe.sample)
        return rankings, load_or_make(work / name, make_nulls)


def observed(trial: NullTrial, reranker: Coefficients | None, sample: int) -> Observed:
    """Give the ``sample`` best scores that the trial's search would end with, under the coefficients ``reranker``."""
    candidates = trial.candidates
    if reranker and trial.evidence:
        candidates = candidates.where(score=reranker.weigh(*trial.evidence))
    best = distinct(candidates, sample, LearnedReranker.near_tie if reranker else 0.0)
    return Observed(trial.melody, trial.hours, best.score.numpy())


def as_text(null_model: Chance, reranker: Coefficients | None) -> str:
    """Write out a fit, with a row of numbers to a line: as JSON for the reranker, and as a config for any other."""
    return _reranker_json(null_model, reranker) if reranker else _chance_yaml(null_model)


def _chance_yaml(null_model: Chance) -> str:
    lines = ["# Written by scripts/fit_ranking.py.", "_target_: melodyhmm.searching.significance.Chance"]
    for key, value in asdict(null_model).items():
        if key in ("written", "heard"):
            lines.append(f"{key}:")
            lines += [f"  - {row}" for row in value]
        else:
            lines.append(f"{key}: {json.dumps(value)}")
    return "\n".join(lines) + "\n"


def _reranker_json(null_model: Chance, reranker: Coefficients) -> str:
    inputs = dict(zip((*FEATURES, "bias"), reranker.inputs.tolist(), strict=True))
    members = (
        f'  "inputs": {_inner_json(inputs)}',
        f'  "network": {reranker.network}',
        f'  "chance": {_inner_json(asdict(null_model))}',
    )
    return "{\n" + ",\n".join(members) + "\n}\n"


def _inner_json(members: dict[str, Any]) -> str:
    """Write a JSON object that stands inside another, with one line for each member."""
    lines = [f'    "{key}": {json.dumps(value)}' for key, value in members.items()]
    return "{\n" + ",\n".join(lines) + "\n  }"


def fit_without(
    group: str | None, recipe: NullModelRecipe, rankings: list[RankingTrial], nulls: list[NullTrial], decay: float
) -> tuple[Chance, Coefficients | None]:
    """Fit a null model, and the reranker if there are ranking trials, with no query or recording of that group."""
    reranker = fit_reranker(rankings, group, decay) if rankings else None
    allowed = [trial for trial in nulls if group != trial.group and group not in trial.searched]
    searches = [observed(trial, reranker, recipe.sample) for trial in allowed]
    return fit_chance(searches, recipe.ceiling, recipe.sample), reranker


def best_weight_decay(rankings: list[RankingTrial]) -> float:
    """Choose the reranker's weight decay by how well it ranks the sets that a fit left out, and print the losses."""
    losses = left_out_losses(rankings)
    for decay, loss in losses.items():
        print(f"reranker: with a weight decay of {decay}, the loss on left-out sets is {loss:.4f}", flush=True)
    return min(losses, key=lambda decay: losses[decay])


def fit(name: str, groups: dict[Path, str], sound: Path | None, work: Path) -> str:
    """Fit one of ``NULL_MODELS`` without each group in turn, and then on them all, and give the text of that last fit.

    The other fits are written to ``work``. How often they give a low chance to the queries that they never saw is
    printed.
    """
    recipe = NULL_MODELS[name]
    rankings, nulls = run_trials(name, groups, sound, work)
    nulls = [trial for trial in nulls if len(trial.candidates)]
    decay = best_weight_decay(rankings) if rankings else 0.0

    held_out_chances = []
    for group in dict.fromkeys(groups.values()):
        null_model, reranker = fit_without(group, recipe, rankings, nulls, decay)
        for trial in nulls:
            if trial.group == group:
                held_out_chances.append(best_chance(null_model, observed(trial, reranker, recipe.sample)))
        file_name = COEFFICIENTS.name if reranker else f"{name}.yaml"
        for folder in groups:
            if groups[folder] == group:
                destination = work / f"without-{folder.name}"
                destination.mkdir(exist_ok=True)
                (destination / file_name).write_text(as_text(null_model, reranker))

    shares = [f"under {limit}: {np.mean(np.less(held_out_chances, limit)):.3f}" for limit in (0.01, 0.05, 0.5)]
    count = len(held_out_chances)
    print(f"{name}: the best chance in {count} searches of unrelated music is {', '.join(shares)}", flush=True)
    return as_text(*fit_without(None, recipe, rankings, nulls, decay))


def find_sets(roots: list[Path]) -> list[Path]:
    """List the folders directly under the ``roots`` that have queries, and music to search for them in."""
    folders = set()
    for root in roots:
        for kind in ("audio", "midi", "scores"):
            folders |= {music.parent for music in root.glob(f"*/{kind}")}
    return sorted(folder for folder in folders if (folder / "queries").is_dir())


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "sets", type=Path, nargs="+", help="folders of sets; those with audio/, midi/ or scores/ are used"
    )
    parser.add_argument("--sound", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--together", nargs="*", default=[], help="sets that share music, with commas between them")
    parser.add_argument("--only", nargs="+", choices=list(NULL_MODELS), default=list(NULL_MODELS))
    parser.add_argument("--dry-run", action="store_true")
    return parser


def main() -> None:
    """Group the sets, fit each null model that is asked for, and replace the project's own."""
    parser = make_parser()
    arguments = parser.parse_args()
    folders = find_sets(arguments.sets)
    group_of_set = {name: names for names in arguments.together for name in names.split(",")}
    groups = {folder: group_of_set.get(folder.name, folder.name) for folder in folders}
    if unknown := group_of_set.keys() - {folder.name for folder in folders}:
        parser.error(f"there is no set called {min(unknown)}")
    if len(set(groups.values())) < 3:
        parser.error("it takes three unrelated sets: one to leave out, one to search, and one for the queries")

    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        text = fit(name, groups, arguments.sound, arguments.work)
        if not arguments.dry_run:
            path = COEFFICIENTS if name == "reranker" else CONFIG_FOLDER / "chance" / f"{name}.yaml"
            path.write_text(text)


if __name__ == "__main__":
    main()
