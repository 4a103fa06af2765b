"""Adapt the shipped transcriber to a singer or an instrument, from recordings with note labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from melodyhmm.errors import InputError, require_number
from melodyhmm.evaluation.notes import NoteScores, note_scores
from melodyhmm.features.analyser import Tracker
from melodyhmm.features.notes.transcriber import transcribe
from melodyhmm.features.notes.weights import NoteWeights, shipped_weights
from melodyhmm.io.files import expand
from melodyhmm.learning.example_records import Layout
from melodyhmm.learning.network_training import Learning, fit_network
from melodyhmm.learning.notes.batches import NoteBatches
from melodyhmm.learning.notes.examples import NoteExample, read_examples
from melodyhmm.learning.notes.taught import Transcriber
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Report, Trainer

_LEARNING_RATE = 0.002  # lower than for a new network, so that this one keeps what it knows
_FEWEST_STEPS = 40
_STEPS_A_NOTE = 0.1  # with more, the network learns its examples by heart
_MOST_STEPS = 1500
_AGREEING_RECORDINGS = 5  # so many are needed to tell the labels' reference pitch from a performer's intonation
_LEAST_TRANSPOSITION = 0.1  # semitones


@dataclass
class TranscriberTrainer(Trainer):
    """Go on training the shipped transcriber's network on a user's notes: ``trainer=transcriber``.

    Args:
        tracker: what finds the recordings' pitch curves.
        folds: one in so many recordings is first held out, to measure what teaching gains. With 0, none is.
        seed: of the batches, and of which recordings are held out.
        transposition: the semitones that are added to each pitch. ``None`` learns them from the labels.
        layout: where the labels are. Only its ``labels`` and ``tier`` apply.
        learning: only its ``learning_rate`` and ``steps`` apply.
    """

    tracker: Tracker
    folds: int = 5
    seed: int = 0
    transposition: float | None = None
    layout: Layout = field(default_factory=Layout)
    learning: Learning = field(default_factory=lambda: Learning(learning_rate=_LEARNING_RATE))

    def __post_init__(self) -> None:
        require_number("folds", self.folds, 0, 1000, whole=True)
        require_number("seed", self.seed, 0, 2**32 - 1, whole=True)
        if self.transposition is not None:
            require_number("trainer.transposition", self.transposition, -48, 48)

    def train(self, examples: Path, workspace: Workspace) -> Transcriber:
        """Learn from the recordings in a folder, or from one recording."""
        self._refuse_keys_of_classifiers()
        listing = workspace.collection(examples, self.tracker).require_usable()
        folder = None if self.layout.labels is None else expand(self.layout.labels)
        tier = None if self.layout.tier is None else str(self.layout.tier)
        everything = read_examples(examples, listing, folder, tier)

        order = np.random.default_rng(self.seed).permutation(len(everything)).tolist()
        held_numbers = order[:: self.folds] if self.folds > 1 and len(everything) > 1 else []
        held_out = [everything[number] for number in held_numbers]
        others = [example for number, example in enumerate(everything) if number not in held_numbers]
        lessons = [everything, others] if held_out else [everything]
        work = partial(workspace.placement.run, self._teach)
        finished = workspace.pool.as_finished("Training", work, lessons)
        # The lessons finish in any order, so each is known by its size. If none is held out, the two sizes are one.
        by_size = {len(lesson): weights for lesson, weights in finished}
        taught_all = by_size[len(everything)]
        taught_others = by_size[len(others)]
        return Transcriber(taught_all, _report(everything, taught_all, held_out, taught_others))

    def _refuse_keys_of_classifiers(self) -> None:
        for given, usual, keys in (
            (self.layout, Layout(), ("background", "unlabelled", "labels_a_class")),
            (self.learning, Learning(), ("inputs", "network")),
        ):
            for key in keys:
                if getattr(given, key) != getattr(usual, key):
                    raise InputError(f"{key}= is for training a classifier, and not a transcriber")

    def _teach(self, device: torch.device, examples: Sequence[NoteExample]) -> NoteWeights:
        """Train a copy of the shipped network on some examples."""
        note_count = sum(len(example.notes.starts) for example in examples)
        steps = self.learning.steps or min(_MOST_STEPS, round(_FEWEST_STEPS + _STEPS_A_NOTE * note_count))
        batches = NoteBatches([example.take() for example in examples])
        network = fit_network(shipped_weights().network, batches, steps, self.learning.learning_rate, self.seed, device)
        return NoteWeights(network, _transposition(examples) if self.transposition is None else self.transposition)


def _transposition(examples: Sequence[NoteExample]) -> float:
    """Measure by how many semitones the labels lie above the pitches that are heard.

    Labels may be written for a transposing instrument, or from another reference pitch. But one recording's offset may
    also be its performer's intonation, which a transcription should show. So only whole semitones are kept, unless
    several recordings agree on the fraction.
    """
    offsets = [offset for offset in map(_offset_of_labels, examples) if offset is not None]
    if not offsets:
        return 0.0
    lower, usual, upper = np.percentile(offsets, (25, 50, 75)).tolist()
    fraction = abs(usual - round(usual))
    if len(offsets) >= _AGREEING_RECORDINGS and fraction > max(upper - lower, _LEAST_TRANSPOSITION):
        return round(usual, 2)
    return float(round(usual))


def _offset_of_labels(example: NoteExample) -> float | None:
    """Compare each label with the pitch curve at its middle, and return the median difference in semitones."""
    curve = example.performance.features.read("pitch")
    middles = (example.notes.starts + example.notes.ends) / 2
    differences = example.notes.pitches - curve.take((middles / example.performance.step).astype(int), mode="clip")
    differences = differences[~np.isnan(differences)]
    return float(np.median(differences)) if len(differences) else None


def _mean_scores(examples: Sequence[NoteExample], weights: NoteWeights | None) -> NoteScores:
    """Transcribe each example, and score the notes that start in its labelled span."""
    scores = []
    for example in examples:
        heard = transcribe(example.performance, weights=weights).voice
        first, last = example.span
        scores.append(note_scores(example.notes, heard.pick((heard.starts >= first) & (heard.starts < last))))
    return NoteScores(*np.mean(scores, 0).round(3).tolist())


def _report(
    examples: Sequence[NoteExample], weights: NoteWeights, held_out: Sequence[NoteExample], without: NoteWeights
) -> Report:
    """Describe a training. ``without`` are the weights that were taught without the ``held_out`` examples."""
    note_count = sum(len(example.notes.starts) for example in examples)
    report = Report(figures={"recordings": len(examples), "notes": note_count, "transposition": weights.transposition})
    lines = [f"recordings: {len(examples)}; notes: {note_count}"]
    if weights.transposition:
        lines.append(
            f"the labels lie {weights.transposition:+g} semitones from what is heard, and so will its notes; "
            "trainer.transposition=0 keeps the pitches as heard"
        )
    if held_out:
        before = _mean_scores(held_out, None)
        after = _mean_scores(held_out, without)
        report.figures |= {"held_out": len(held_out), "shipped": before._asdict(), "taught": after._asdict()}
        lines.append(f"note F1 on {len(held_out)} held out, with the starts right, and with the ends too:")
        lines.append(f"  shipped  {before.starts:.2f}  {before.ends:.2f}")
        lines.append(f"  taught   {after.starts:.2f}  {after.ends:.2f}")
    report.text = "".join(f"{line}\n" for line in lines)
    return report
