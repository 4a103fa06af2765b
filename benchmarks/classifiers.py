"""The figures of classifiers that learn from clips: few clips, unknown classes, and figures placed in other music.

Each function takes the folder of sets, and any keys for the training.
"""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import melodyhmm
from melodyhmm.io.audio import encode_wav, stream_audio
from scripts.fitting.performers import Settings, machine_settings

PATTERN_SETS = ("patterns-rendered", "patterns-sung")
_RATE = 16_000


def _trained(folder: Path, settings: Settings) -> melodyhmm.Classifier:
    return melodyhmm.train(folder, **{"frontend": "quarter_tone", "folds": 0, **settings})


def _trained_on(clips: Sequence[Path], settings: Settings) -> melodyhmm.Classifier:
    with TemporaryDirectory() as scratch:
        for clip in clips:
            (folder := Path(scratch, clip.parent.name)).mkdir(exist_ok=True)
            (folder / clip.name).symlink_to(clip.absolute())
        return _trained(Path(scratch), settings)


def _by_class(folder: Path) -> list[list[Path]]:
    return [sorted(label.iterdir()) for label in sorted(folder.iterdir())]


def few_examples(sets: Path, settings: Settings) -> None:
    """Test accuracy with so many training clips a class, as the mean of three draws."""
    for name in PATTERN_SETS:
        for count in (1, 3, 5):
            right = []
            for rng in map(np.random.default_rng, range(3)):
                drawn = [
                    clips[at]
                    for clips in _by_class(sets / name / "train")
                    for at in rng.permutation(len(clips))[:count]
                ]
                predictions = _trained_on(drawn, settings).predict(sets / name / "test", **machine_settings(settings))
                right += [(clip.label == Path(clip.file).parent.name, bool(clip.match)) for clip in predictions]
            print(
                name, count, "clips a class: accuracy {:.3f}, match {:.3f}".format(*np.array(right).mean(0)), flush=True
            )


def unknown_classes(sets: Path, settings: Settings) -> None:
    """Trained on every second class, starting from the first and from the second."""
    for name in PATTERN_SETS:
        for first in (0, 1):
            examples = [clip for members in _by_class(sets / name / "train")[first::2] for clip in members]
            classifier = _trained_on(examples, settings)
            clips = classifier.predict(sets / name / "test", **machine_settings(settings))
            known = np.array([Path(clip.file).parent.name in classifier.labels for clip in clips])
            match = np.array([bool(clip.match) for clip in clips])
            print(f"{name}: known clips match {match[known].mean():.2f}, others {match[~known].mean():.2f}")


def in_a_long_recording(sets: Path, settings: Settings) -> None:
    """Five test clips of each class between stretches of other music, and then unrelated music alone."""
    machine = machine_settings(settings)
    for name in PATTERN_SETS:
        classifier = _trained(sets / name / "train", settings)
        for seed, music in enumerate(("winds", "violin", "pop")):
            clips = [clip for members in _by_class(sets / name / "test") for clip in (members * 3)[5 * seed :][:5]]
            with TemporaryDirectory() as scratch:
                places = _place(clips, sets / music / "audio", path := Path(scratch, "long.wav"), seed)
                hits = melodyhmm.search(classifier, path, top=10, **machine | {"index": None})
            right = [hit for hit in hits if any(_lies_on(hit, *place) for place in places)]
            precision = sum(hit.rank <= 5 for hit in right) / len(places)
            found, matches = sum(hit.match for hit in right), sum(hit.match for hit in hits)
            print(f"{name} in {music}: R-precision {precision:.3f}; {found} right matches, {matches - found} wrong")
        unrelated = [sets / other / "audio" for other in ("violin", "quartet", "piano", "pop", "band", "records")]
        matches = sum(hit.match for hit in melodyhmm.search(classifier, unrelated, top=20, **machine))
        print(f"{name}: {matches} matches in unrelated music", flush=True)


def _place(clips: list[Path], music: Path, path: Path, seed: int) -> list[tuple[str, float, float]]:
    """Write the clips in random order, with 8 s of ``music`` before each. Returns their classes, starts and ends."""
    between = np.concatenate([block for file in sorted(music.iterdir()) for block in stream_audio(file, _RATE)])
    pieces, places = [], []
    for number, at in enumerate(np.random.default_rng(seed).permutation(len(clips))):
        pieces.append(between.take(np.arange(8 * _RATE) + number * 8 * _RATE, mode="wrap"))
        pieces.append(np.concatenate(list(stream_audio(clips[at], _RATE))))
        end = sum(map(len, pieces)) / _RATE
        places.append((clips[at].parent.name, end - len(pieces[-1]) / _RATE, end))
    path.write_bytes(encode_wav(np.concatenate(pieces), _RATE))
    return places


def _lies_on(hit: melodyhmm.Hit, label: str, start: float, end: float) -> bool:
    shared, together = min(hit.end, end) - max(hit.start, start), max(hit.end, end) - min(hit.start, start)
    return hit.query == label and shared >= 0.5 * together
