"""Every accuracy figure in ``docs/figures.md``, from a folder of annotated sets.

    python -m benchmarks.accuracy SETS [TABLE ...] [--fits FOLDER] [--sound SOUND] [--set KEY=VALUE ...]

``FOLDER`` is the work folder of ``scripts.fit_ranking``. With it, each set gets the coefficients that never saw it.
``SOUND`` is the folder of ``scripts.fetch_sound``, for the tables ``archive`` and ``prefilter``.
``--set`` gives keys, such as ``seed=1``, to the tables that train classifiers.
"""

import argparse
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pretty_midi
from numpy.typing import NDArray

import melodyhmm
from benchmarks.archive import LeftOut, among_real_music, hums_in_other_tunes, in_no_music, tunes_among_their_kind
from benchmarks.classifiers import PATTERN_SETS, few_examples, in_a_long_recording, unknown_classes
from benchmarks.labelling import answering, labelling, techniques, three_marks, two_minutes
from melodyhmm.evaluation.judging import judge
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.io.audio import stream_audio
from scripts.fitting.performers import machine_settings, settings_of

AUDIO_SETS = (
    "violin",
    "violin:queries-rough",
    "winds",
    "solo-rendered",
    "quartet",
    "ensemble-rendered",
    "piano",
    "pop",
    "band",
    "records",
    "makam",
)
MIDI_SETS = ("humming", "arrangements", "arrangements:queries-medium", "arrangements:queries-high")
QUERY_KINDS = (
    "whole-tune",
    "talk-and-hum",
    *(f"{name}-by-example" for name in ("violin", "ensemble-rendered", "makam")),
)
MODELS = ("tempo", "note_alignment", "vdhmm", "vdhmm_strict", "note_hmm", "rank_order")
TEMPO_VARIANTS = tuple(
    f"model=tempo_{variant} tracker={tracker}"
    for variant in ("varying", "locally_fixed", "fixed")
    for tracker in ("hsn", "hin")
)
PENALTIES = (1 / 1000, 1 / 500, 1 / 250, 1 / 100, 1 / 50, 1 / 25)
CLIP_SETS = ("patterns-chant", "patterns-dizi", *PATTERN_SETS)
# The key that leaves each scorer out of a classifier. If no network scores clips, none need be trained.
WITHOUT_SCORER = {
    "vdhmms": "trainer.vdhmm_weight=0",
    "exemplars": "trainer.exemplar_weight=0",
    "shapes": "trainer.shape_weight=0",
    "networks": "trainer.learning.clip_networks=0 trainer.learning.frame_networks=0",
}
LEFT_OUT = LeftOut()
TRAINING: dict[str, Any] = {}  # the keys of --set


def table(sets: Path, names: Sequence[str], figures: Sequence[str], *configs: str) -> None:
    """A Markdown row for each config, which is written as on the command line."""
    print(f"\n| {' / '.join(figures)} | {' | '.join(names)} |\n|{' --- |' * (len(names) + 1)}")
    for config in configs:
        cells = []
        for name in names:
            folder, _, queries = name.partition(":")
            settings: dict[str, Any] = {
                "frontend": "quarter_tone" if folder.startswith(("makam", *CLIP_SETS)) else None,
                "queries": queries or None,
            }
            if name in MIDI_SETS and config == "model=note_hmm":
                cells.append("audio only")
                continue
            if name in CLIP_SETS:
                has_networks = "vdhmm_strict" not in config and "experiment" not in config
                settings |= TRAINING if has_networks else machine_settings(TRAINING)
            settings |= settings_of(config.split())
            by_default = settings.get("model", "auto") == "auto" and "experiment" not in settings
            found = melodyhmm.evaluate(sets / folder, **settings, **LEFT_OUT.settings(folder) if by_default else {})
            cells.append(" / ".join(f"{found[figure]:.3f}" for figure in figures))
        print(f"| `{config}` | {' | '.join(cells)} |", flush=True)


def inner_voices(sets: Path) -> None:
    """The alto, tenor and bass queries of ``winds``, in the mixes of ``quartet``."""
    with TemporaryDirectory() as scratch:
        (folder := Path(scratch, "inner-voices")).mkdir()
        (folder / "audio").symlink_to((sets / "quartet/audio").absolute())
        (folder / "queries").symlink_to((sets / "winds/queries").absolute())
        header, *rows = (sets / "winds/truth.csv").read_text().splitlines()
        on_top = {row.split(",")[0] for row in rows if "-violin" in row and row.endswith("must")}
        mixed = [re.sub(r"-[a-z]+\.ogg", ".ogg", row) for row in rows if row.split(",")[0] not in on_top]
        (folder / "truth.csv").write_text("\n".join((header, *mixed)))
        table(folder.parent, [folder.name], ["map"], "model=auto", "tracker=lead")


def kinds_of_query(sets: Path) -> None:
    """Those sets that are there, of the ones that are made from the others."""
    table(sets, [name for name in QUERY_KINDS if (sets / name).is_dir()], ["map"], "model=auto")


def sung_in_audio(sets: Path) -> None:
    """The first test clip of each class as a query over the training clips."""
    folder = sets / "patterns-sung"
    hits = melodyhmm.search(
        [min(label.iterdir()) for label in sorted((folder / "test").iterdir())], folder / "train", top=1
    )
    right = sum(Path(hit.query).parent.name == Path(hit.file).parent.name for hit in hits)
    print(f"sung queries with a clip of their class first: {right} of {len(hits)}")


def in_the_played_key(sets: Path) -> None:
    """The query-by-melody paper's setting. Each query is first moved to the key in which the default model finds it."""
    source = sets / "pop"
    with TemporaryDirectory() as scratch:
        (queries := Path(scratch, "pop/queries")).mkdir(parents=True)
        for name in ("audio", "truth.csv"):
            (queries.parent / name).symlink_to((source / name).absolute())
        annotated, keys = read_search_set(source, "queries"), dict[str, float]()
        for hit in melodyhmm.search(annotated.queries, annotated.collections, top=100):
            if any(judge([hit], annotated.truth[hit.query]).verdicts):
                keys.setdefault(hit.query, hit.transposition or 0)
        for query in annotated.truth:
            midi = pretty_midi.PrettyMIDI(query)
            for note in (note for instrument in midi.instruments for note in instrument.notes):
                note.pitch += round(keys.get(query, 0))
            midi.write(str(queries / Path(query).name))
        table(Path(scratch), ["pop"], ["map"], *(f"{config} model.all_keys=false" for config in TEMPO_VARIANTS))


def long_queries(_: Path) -> None:
    """The query-by-melody paper's three lengths of query, on rendered arias. It needs FluidSynth."""
    with TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-m", "scripts.render_aria_set", Path(scratch, "arias")], check=True)
        lengths = [f"arias:queries-{seconds}" for seconds in (5, 15, 25)]
        table(Path(scratch), lengths, ["map"], *(f"{config} model.all_keys=false" for config in TEMPO_VARIANTS))


def query_by_humming(sets: Path) -> None:
    """The paper's values, and then those that its evolution strategy finds on the folk tunes of ``humming``."""
    tuned = melodyhmm.train(sets / "humming/midi", experiment="query_by_humming").report.text.splitlines()[-1]
    table(sets, MIDI_SETS[1:], ["top3", "top6"], "experiment=query_by_humming", f"experiment=query_by_humming {tuned}")


def note_spotting(_: Path) -> None:
    """The note HMM, trained and tested on rendered keyboard performances. It needs FluidSynth."""
    with TemporaryDirectory() as scratch:
        folder, weights = Path(scratch, "keyboard"), Path(scratch, "notes.safetensors")
        subprocess.run([sys.executable, "-m", "scripts.render_keyboard_set", folder], check=True)
        ours = {"model.by_file": False, "model.rests_between": True, "model.frame_limit": 6}
        for features in ("pitch", "fft", "scale"):
            for name, changes in (("the paper's", {}), ("ours", ours)):
                settings: dict[str, Any] = {"experiment": "note_spotting", "features": features, **changes}
                melodyhmm.train(folder / "transcribed", **settings).save(weights)
                merits = _merits(folder, settings | {"model.weights": weights}, PENALTIES[:1] if changes else PENALTIES)
                print(f"{features}, {name}: {merits[0].mean():.1f}; best penalties {merits.max(0).mean():.1f}")


def _merits(folder: Path, settings: dict[str, Any], penalties: Sequence[float]) -> NDArray:
    """The figure of merit, ``[penalties, queries]``."""
    annotated = read_search_set(folder, "queries")
    hours = sum(len(block) for path in (folder / "audio").iterdir() for block in stream_audio(path, 8000)) / 8000 / 3600
    choices: list[dict[str, Any]] = [settings | {"model.filler_penalty": penalty} for penalty in penalties]
    searches = (melodyhmm.search(annotated.queries, annotated.collections, 300, **choice) for choice in choices)
    return np.array([[judged.figure_of_merit(hours) for judged in annotated.judge(hits).values()] for hits in searches])


def scorers(sets: Path) -> None:
    """The classifier with its weights as they are configured, then without each scorer, and then with each alone."""
    keys = list(WITHOUT_SCORER.values())
    alone = [" ".join(other for other in keys if other != key) for key in keys]
    table(sets, CLIP_SETS, ["accuracy"], "trainer.fit_weights=false", *keys, *alone)


TABLES: dict[str, Callable[[Path], None]] = {
    "default": lambda sets: table(sets, AUDIO_SETS + MIDI_SETS, ["map", "top10"], "model=auto"),
    "exact": lambda sets: table(sets, AUDIO_SETS + MIDI_SETS, ["map"], "exact=true"),
    "kinds": kinds_of_query,
    "scores": lambda sets: table(sets, ["scores", "tunebook"], ["mrr"], "model=auto"),
    "inner_voices": inner_voices,
    "models": lambda sets: table(sets, AUDIO_SETS + MIDI_SETS[:2], ["map"], *(f"model={name}" for name in MODELS)),
    "melody_spotting": lambda sets: table(
        sets,
        ["violin", "winds", "solo-rendered"],
        ["recall", "map"],
        "model=vdhmm_strict",
        "experiment=melody_spotting",
    ),
    "query_by_melody": lambda sets: table(sets, ["pop"], ["map"], *TEMPO_VARIANTS, "model=tempo_varying"),
    "played_key": in_the_played_key,
    "long_queries": long_queries,
    "query_by_humming": query_by_humming,
    "note_spotting": note_spotting,
    "patterns": lambda sets: table(
        sets,
        PATTERN_SETS,
        ["accuracy"],
        "model=vdhmm",
        f"frontend=half_tone {WITHOUT_SCORER['networks']}",
        "experiment=pattern_classification",
        "model=vdhmm_strict tracker=narrowed_autocorrelation tracker.hop=441",
    ),
    "trackers": lambda sets: table(
        sets,
        PATTERN_SETS,
        ["accuracy"],
        *(
            f"tracker={name} {WITHOUT_SCORER['networks']}"
            for name in ("autocorrelation", "constant_q", "narrowed_autocorrelation", "tolonen")
        ),
    ),
    "archive": lambda sets: among_real_music(sets, LEFT_OUT, arguments.sound),
    "prefilter": lambda sets: among_real_music(sets, LEFT_OUT, arguments.sound, **{"model.audio.prefilter": "null"}),
    "genre": lambda sets: tunes_among_their_kind(sets, LEFT_OUT),
    "hums": lambda sets: hums_in_other_tunes(sets, LEFT_OUT),
    "no_music": lambda sets: in_no_music(sets, LEFT_OUT),
    "sung": sung_in_audio,
    "clips": lambda sets: table(sets, CLIP_SETS, ["accuracy"], "model=auto"),
    "scorers": scorers,
    "few_examples": lambda sets: few_examples(sets, TRAINING),
    "unknown_classes": lambda sets: unknown_classes(sets, TRAINING),
    "long": lambda sets: in_a_long_recording(sets, TRAINING),
    "labelling": lambda sets: labelling(sets, TRAINING),
    "three_marks": lambda sets: three_marks(sets, TRAINING),
    "two_minutes": lambda sets: two_minutes(sets, TRAINING),
    "answering": lambda sets: answering(sets, TRAINING),
    "techniques": lambda sets: techniques(sets, TRAINING),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", type=Path)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--fits", type=Path)
    parser.add_argument("--sound", type=Path)
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    arguments: argparse.Namespace = parser.parse_args()
    LEFT_OUT.fits = arguments.fits
    TRAINING.update(settings_of(arguments.set))
    for chosen in arguments.tables or TABLES:
        TABLES[chosen](arguments.sets)
