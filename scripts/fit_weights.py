"""Refit the weights in ``melodyhmm/fitted.json``.

    python -m scripts.fit_weights singing  HUMMING_SET            # hums, their tunes as MIDI, and truth.csv
    python -m scripts.fit_weights speech   TALK_FOLDER HUM_FOLDER
    python -m scripts.fit_weights variants COLLECTION QUERIES...  # hums and whole tunes that the collection lacks
    python -m scripts.fit_weights labeller_from_complete_labels PERFORMERS...
    python -m scripts.fit_weights labeller_from_few_labels      PERFORMERS...
    python -m scripts.fit_weights labeller_from_clips           PERFORMERS...
    python -m scripts.fit_weights labelling_by_search CLASSIFIER RECORDINGS...  # in pairs; labelled, and not trained on

It prints the old and the new weights with how well each does, and writes the new unless ``--dry-run`` is given. After
new weights for singing, run ``scripts.fit_ranking --only note_alignment``.

The last four groups give a segment its ``probability``. A performer is a folder with ``train/`` and ``test/``, each of
completely labelled recordings, and a folder of performers stands for them all. A ``labeller_`` fit trains one
classifier on each ``train/``: from all its labels, from three of each class with the rest unknown, or from ten clips of
each class. The weights are fitted to what those propose in ``test/``, and checked by leaving out each performer in
turn. ``--set workers=1 seed=1`` gives keys to the training. ``labelling_by_search`` is for those that label by search.

The groups ``labelling`` and ``labelling_from_clips`` are never refitted. Only classifiers of format version 3 use them,
and those must give the answers that they always gave.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.collection import Collection
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.features.notes.repairs import foreground
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.fitted import FITTED_FILE
from melodyhmm.io.audio import stream_audio
from melodyhmm.io.folders import find_media
from melodyhmm.learning.model import committee_of, load_classifier
from melodyhmm.melody import Melody
from melodyhmm.searching.merge import is_one_whole, merge
from melodyhmm.searching.pipeline import run_in_memory, run_pipeline
from melodyhmm.searching.query.speech import talk_features
from melodyhmm.searching.query.variants import Variant, variants_of
from melodyhmm.searching.rerank.singing import Singing, SingingReranker
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.searching.significance import VariantCosts, chances
from melodyhmm.searching.stages import SearchOptions
from scripts.fitting.performers import Settings, performers_in, settings_of
from scripts.fitting.probabilities import (
    TRAININGS,
    JudgedProposals,
    fitted_probability,
    held_out_check,
    judge_proposals,
    reliability,
)

Weights = dict[str, float]
Fit = tuple[Weights, Callable[[Weights], str]]  # the new weights, and how to say how well any do
STEPS = 400
_CANDIDATES = 30  # and the shortlist's
_IN_SPEECH, _IN_SONG = 2.0, -3.0  # the mean talkiness that `without_talk` expects
_TYPED_NOTES = 12
_GRID = np.arange(0, 1.55, 0.1).round(1)


def fit_singing(folder: Path) -> Fit:
    """The weights under which a softmax over each hum's candidates best picks its tune."""
    annotated, rows, answers = read_search_set(folder, "queries"), [], []
    with Collection(annotated.collections) as music:
        recordings, pipeline = music._open.listing().recordings, music._open.setup.model.pipeline(midi=True)
        reranker = pipeline and pipeline.reranker
        assert pipeline and isinstance(reranker, SingingReranker)
        hums = [
            m for m in music._open.reader().melodies_of(annotated.queries)[0] if m.heard and m.name in annotated.truth
        ]
        parts, numbers, _ = open_parts(dict(enumerate(recordings)))
        options = SearchOptions(_CANDIDATES, torch.device("cpu"))
        for at, found in run_in_memory(replace(pipeline, reranker=None), hums, parts, options).by_query():
            right = {place.file for place in annotated.truth[hums[at].name]}
            rows.append(torch.from_numpy(reranker.features(hums[at], parts, found)))
            answers.append(torch.tensor([recordings[n].name in right for n in recording_number(numbers[found.part])]))
    features, is_right = pad_sequence(rows, True), pad_sequence(answers, True)
    absent = ~pad_sequence([torch.ones_like(row) for row in answers], True)
    logs, known = torch.zeros(features.shape[2], dtype=torch.float64, requires_grad=True), is_right.any(1)
    optimiser = torch.optim.Adam([logs], 0.05)
    for _ in range(STEPS):
        scores = (features @ logs.exp()).masked_fill(absent, -1e4)[known]
        optimiser.zero_grad()
        (scores.logsumexp(1) - scores.masked_fill(~is_right[known], -1e4).amax(1)).mean().backward()
        optimiser.step()

    def reciprocal_rank(weights: Weights) -> str:
        scores = np.where(absent, -np.inf, Singing(**weights).weigh(features.numpy()))
        ranks = 1 + (scores > np.where(is_right, scores, -np.inf).max(1, keepdims=True)).sum(1)
        return f"mean reciprocal rank {np.sum(known.numpy() / ranks) / len(hums):.3f}"

    return dict(zip(vars(Singing()), (logs[1:] - logs[0]).exp().tolist(), strict=True)), reciprocal_rank


def _voiced_frames(folder: Path) -> NDArray:
    tracker, rows = RealVoicesSalience(), []
    for path in find_media(folder)[0]:
        features = tracker.run([samples := np.concatenate(list(stream_audio(path, tracker.sample_rate)))])
        pitch = foreground(features["pitch"], features["loudness"])
        rows.append(talk_features(samples, tracker.sample_rate, pitch, tracker.hop)[~np.isnan(pitch)])
    return np.concatenate(rows)


def fit_speech(talk: Path, song: Path) -> Fit:
    """Fisher's discriminant between voiced frames of the two, scaled to the means that are expected."""
    spoken, sung = _voiced_frames(talk), _voiced_frames(song)
    apart = spoken.mean(0) - sung.mean(0)
    direction = np.linalg.solve(np.cov(spoken.T) + np.cov(sung.T), apart)
    glide, timbre = direction = direction * (_IN_SPEECH - _IN_SONG) / (apart @ direction)

    def frames_right(weights: Weights) -> str:
        talky, tuneful = (rows @ [weights["glide"], weights["timbre"]] + weights["bias"] for rows in (spoken, sung))
        return f"{np.mean(talky > 0):.3f} of spoken frames and {np.mean(tuneful < 0):.3f} of sung ones are right"

    return {"glide": glide, "timbre": timbre, "bias": _IN_SPEECH - spoken.mean(0) @ direction}, frames_right


def _without_octaves(melody: Melody) -> Melody:
    return replace(melody.excerpt(0, _TYPED_NOTES, 0.0), has_octaves=False, heard=False)


def _kind(variants: list[Variant]) -> tuple[bool, bool]:
    return any(variant.is_window for variant in variants), any(variant.free_octaves for variant in variants)


def fit_variants(collection: Path, *queries: Path) -> Fit:
    """The costs under which the best hit's ``chance`` is most nearly uniform, for each kind of query.

    The start of each query is also tried as if typed without octaves.
    """
    trials: dict[tuple[bool, bool], list[Callable]] = {}
    with Collection(collection) as music:
        listing, model, melodies = (
            music._open.listing(),
            music._open.setup.model,
            music._open.reader().melodies_of(queries)[0],
        )
        pipeline, options = model.pipeline(listing.recordings[0].midi), SearchOptions(1, music._open.workspace.device)
        assert pipeline
        for query in melodies + [_without_octaves(melody) for melody in melodies]:
            if not is_one_whole(variants := variants_of(query, model)):
                sought, recordings = [variant.melody for variant in variants], dict(enumerate(listing.recordings))
                table = run_pipeline(pipeline, sought, recordings, options, music._open.workspace.pool).candidates
                found = [table[table.query == at] for at in range(len(variants))]
                trials.setdefault(_kind(variants), []).append(partial(merge, query, variants, found, 1, 0.0, None))

    def best_chances(weights: Weights) -> list[NDArray]:
        costs = VariantCosts(**weights)
        rates = ([trial(costs).log_rate for trial in alike] for alike in trials.values())
        return [chances(torch.cat(kind), listing.seconds).sort().values.numpy() for kind in rates]

    def unevenness(weights: Weights) -> float:
        """Anderson and Darling's statistic, which weighs the tails most."""
        total = 0.0
        for ranked in (kind.clip(1e-9, 1 - 1e-9) for kind in best_chances(weights)):
            odd = 2 * np.arange(len(ranked)) + 1
            total -= len(ranked) + (odd * (np.log(ranked) + np.log1p(-ranked[::-1]))).sum() / max(1, len(ranked))
        return total

    def rates(weights: Weights) -> str:
        return f"chance is under 0.05 in {np.mean(np.concatenate(best_chances(weights)) < 0.05):.3f} of the searches"

    best = dict(vars(VariantCosts()))
    for name in 2 * list(best):  # of equals, the present value stays
        best = min((best | {name: float(value)} for value in (best[name], *_GRID)), key=unevenness)
    return best, rates


def _fit_probability(performers: dict[str, JudgedProposals]) -> Fit:
    if len(performers) > 1:
        print(held_out_check(performers))
    judged = list(performers.values())
    return fitted_probability(judged), partial(reliability, judged)


def fit_labeller(group: str, folders: list[Path], settings: Settings) -> Fit:
    """Fit a segment's probability of being right, by training one classifier of the ``group`` for each performer."""
    performers = {}
    for performer in performers_in(folders):
        classifier = TRAININGS[group](performer / "train", {"folds": 0, **settings})
        name = f"{performer.absolute().parent.name}/{performer.absolute().name}"
        if committee_of(classifier).labeller_in_use is None:
            print(f"{name}: left out, since its classifier labels by search", flush=True)
            continue
        judged = judge_proposals(classifier, group, performer / "test", settings)
        print(f"{name}: {judged.right.sum()} of {len(judged.right)} proposals are right", flush=True)
        performers[name] = judged
    return _fit_probability(performers)


def fit_labelling_by_search(*paths: Path) -> Fit:
    """Fit a segment's probability of being right, for saved classifiers that label by search.

    ``paths`` alternate: a classifier, and a folder of labelled recordings that are new to it.
    """
    performers = {}
    for saved, folder in zip(paths[::2], paths[1::2], strict=True):
        performers[str(folder)] = judge_proposals(load_classifier(saved), "labelling_by_search", folder, {})
    return _fit_probability(performers)


FITS: dict[str, Callable[..., Fit]] = {
    "labelling_by_search": fit_labelling_by_search,
    "singing": fit_singing,
    "speech": fit_speech,
    "variants": fit_variants,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("group", choices=[*TRAININGS, *FITS])
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--dry-run", action="store_true")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="keys for training the labellers")
    arguments = parser.parse_args()
    if arguments.group in TRAININGS:
        weights, describe = fit_labeller(arguments.group, arguments.paths, settings_of(arguments.set))
    elif arguments.set:
        parser.error(f"--set does nothing for {arguments.group}, which trains no classifier")
    else:
        weights, describe = FITS[arguments.group](*arguments.paths)
    stored = json.loads(FITTED_FILE.read_text())  # only now, since another group may have been fitted meanwhile
    weights = {name: round(float(weight), 2) for name, weight in weights.items()}
    for age, chosen in (("old", stored[arguments.group]), ("new", weights)):
        print(f"{age}: {chosen}: {describe(chosen)}")
    if not arguments.dry_run:
        FITTED_FILE.write_text(json.dumps(stored | {arguments.group: weights}, indent=2) + "\n")


if __name__ == "__main__":
    main()
