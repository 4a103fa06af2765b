"""The event F1 of labelling each performer's ``test/``, after training on more or fewer of the labels in ``train/``.

Each public function takes the folder of sets, and any keys for the training. ``seed`` also draws the marks.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import melodyhmm
from melodyhmm.evaluation.events import event_figures
from melodyhmm.io.audio import encode_wav, stream_audio
from melodyhmm.learning.examples import Layout, read_labelled
from scripts.fitting.performers import Marker, Settings, as_annotations, machine_settings, performers_in, read_truth

_LABELLED_SECONDS = 120.0
_ROUNDS = 3
_ANSWERS_A_ROUND = 20
_RATE = 48_000  # Hz, of a recording that is cut in two
Row = dict[str, float]  # one performer's figures, by name
Measure = Callable[[Path, Path, Settings], Row]  # takes a performer, an empty folder and the keys


def _table(folder: Path, measure: Measure, settings: Settings) -> None:
    """Measure each performer of a set, and print a Markdown row for each, and one of their means."""
    rows: list[list[float]] = []
    for performer in performers_in([folder]):
        with TemporaryDirectory() as scratch:
            row = measure(performer, Path(scratch), {"folds": 0, **settings})
        if not rows:
            print(f"\n| {folder.name} | {' | '.join(row)} |\n|{' --- |' * (len(row) + 1)}")
        rows.append(list(row.values()))
        _print_row(performer.name, rows[-1])
    _print_row("Mean", np.mean(rows, 0).tolist())


def _print_row(name: str, figures: list[float]) -> None:
    print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in figures)} |", flush=True)


def _f1(classifier: melodyhmm.Classifier, performer: Path, settings: Settings) -> float:
    segments = melodyhmm.label(classifier, performer / "test", **machine_settings(settings))
    return event_figures(as_annotations(segments), read_truth(performer / "test"), seed=0)["f1"]


def _from_own_labels(performer: Path, _: Path, settings: Settings) -> Row:
    return {"own labels": _f1(melodyhmm.train(performer / "train", **settings), performer, settings)}


def _from_own_and_others(performer: Path, scratch: Path, settings: Settings) -> Row:
    for other in performers_in([performer.parent]):
        if other != performer:
            for file in (other / "train").iterdir():
                (scratch / f"{other.name}-{file.name}").symlink_to(file.absolute())
    from_others = _f1(melodyhmm.train(scratch, **settings), performer, settings)
    return _from_own_labels(performer, scratch, settings) | {"the others' labels": from_others}


def _from_marks(rounds: int, performer: Path, scratch: Path, settings: Settings) -> Row:
    """Train on three marks of each class, and again after each round of answers to the most doubtful segments."""
    marker = Marker(performer / "train", scratch)
    marker.mark_a_few(settings.get("seed", 0))
    classifier = marker.train(settings)
    row = {"three marks": _f1(classifier, performer, settings)}
    with melodyhmm.Collection(marker.recordings, **machine_settings(settings)) as music:
        for turn in range(1, rounds + 1):
            marker.answer(music.label(classifier, order="doubt", top=_ANSWERS_A_ROUND, labels=marker.marks))
            classifier = marker.train(settings)
            row[f"{turn * _ANSWERS_A_ROUND} answers"] = _f1(classifier, performer, settings)
    return row


def _from_two_minutes(performer: Path, scratch: Path, settings: Settings) -> Row:
    """Cut the first recording after two minutes. Only that part has a label file, and the rest is unlabelled."""
    by_recording = read_labelled(performer / "train", Layout())
    first, *others = sorted(by_recording)
    for recording in others:
        (scratch / recording.name).symlink_to(recording.absolute())

    # A label is never cut through: the cut then comes before it.
    labels = by_recording[first]
    cut = min([_LABELLED_SECONDS, *(row.start for row in labels if row.end > _LABELLED_SECONDS)])
    samples = np.concatenate(list(stream_audio(first, _RATE)))
    if len(samples) <= _LABELLED_SECONDS * _RATE:
        raise SystemExit(f"{first} must be longer than {_LABELLED_SECONDS:g} s")
    labelled, rest = np.split(samples, [round(cut * _RATE)])
    (scratch / "labelled.wav").write_bytes(encode_wav(labelled, _RATE))
    (scratch / "rest.wav").write_bytes(encode_wav(rest, _RATE))
    lines = [f"{row.start}\t{row.end}\t{row.text}\n" for row in labels if row.end <= _LABELLED_SECONDS]
    (scratch / "labelled.txt").write_text("".join(lines), "utf-8")
    return {"two minutes": _f1(melodyhmm.train(scratch, **settings), performer, settings)}


def labelling(sets: Path, settings: Settings) -> None:
    """Each reader of ``chant``, from all of that reader's labels, and from those of all the others."""
    _table(sets / "chant", _from_own_and_others, settings)


def three_marks(sets: Path, settings: Settings) -> None:
    """Each reader of ``chant``, from three labels of each figure that are drawn at random."""
    _table(sets / "chant", partial(_from_marks, 0), settings)


def answering(sets: Path, settings: Settings) -> None:
    """Measure each reader of ``chant`` from three marks of each figure, and after each round of 20 answers."""
    _table(sets / "chant", partial(_from_marks, _ROUNDS), settings)


def two_minutes(sets: Path, settings: Settings) -> None:
    """Each reader of ``chant``, from the first two minutes wholly labelled. Figures that those lack count as missed."""
    _table(sets / "chant", _from_two_minutes, settings)


def techniques(sets: Path, settings: Settings) -> None:
    """Each player of ``bowed`` and each bird of ``finch``, from all of their own labels."""
    for name in ("bowed", "finch"):
        _table(sets / name, _from_own_labels, settings)
