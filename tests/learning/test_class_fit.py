from dataclasses import replace

import numpy as np
import pytest

import melodyhmm
from melodyhmm.align.vdhmm.pattern import clip_lattice
from melodyhmm.config import build, compose
from melodyhmm.io.typed import parse_notes
from melodyhmm.learning.class_fit import ClassFitter
from melodyhmm.learning.reestimation import Fitting
from melodyhmm.learning.shapes import fit_shapes
from melodyhmm.runtime.devices import CPU
from tests.learning.settings import NO_NETWORKS

PRESET = build(compose("train", ["experiment=pattern_classification"]), "trainer")
# With no tolerance at all, a clip has a path only if the graph allows for what is in it.
EXACT = replace(PRESET.settings, errors=type(PRESET.settings.errors)(), hysteresis=0.0, retune=False)
NOTES = [60.0, 62, 65, 69, 64, 59]


def curve(notes):
    return np.repeat(np.array(notes, float), 15)


def score(clip, prototype="C4 D4 F4 A4 E4 B3", settings=EXACT):
    fitter = ClassFitter(settings, Fitting(iterations=1, transition_prior=1e5), PRESET.frontend, 0.02, 0, CPU)
    model = fitter.fit("a", [curve(NOTES)], parse_notes(prototype)).model
    return float(model.align(clip_lattice([clip], settings, PRESET.frontend, 0.02)).scores[0])


def test_a_flat_attack_is_not_the_first_note():
    assert score(np.r_[59.5, curve(NOTES)]) == pytest.approx(score(curve(NOTES)))


def test_a_glitch_wider_than_the_alphabet_cancels():
    glitched = curve(NOTES)
    glitched[28:31] = 99
    assert score(glitched) > score(curve(NOTES)) - 10


@pytest.mark.parametrize("notes", [[60, 62, 69, 64, 59], [60, 62, 65, 69, 62, 65, 69, 64, 59]], ids=["skip", "repeat"])
def test_a_missing_note_and_a_repeat_of_three_have_a_path(notes):
    assert (
        score(curve(notes)) > score(curve(notes), settings=replace(EXACT, shared_s_states=True, longest_repeat=2)) + 50
    )


@pytest.mark.parametrize(
    ("prototype", "notes"), [("C4 D4 F4? A4? E4 B3", [60, 62, 64, 59]), ("(C4 D4 F4 A4 E4)+ B3", NOTES[:5] + NOTES)]
)
def test_a_prototype_keeps_its_optional_notes_and_repeats(prototype, notes):
    no_detours = replace(EXACT, detour=0.0)
    assert score(curve(notes), prototype, no_detours) > score(curve(notes), settings=no_detours) + 50


def test_a_typed_prototype(own_examples):
    (typed := own_examples / "falling/prototype.txt").write_text("C3 A2 B2 (E2 F#2)+")
    assert melodyhmm.train(own_examples, folds=0, **NO_NETWORKS).patterns["falling"].split()[1].startswith("C3:")
    for text, message in (("C3 X", "prototype.txt: note 2"), ("C3 D3|E3 F3", "one pitch a note")):
        typed.write_text(text)
        with pytest.raises(melodyhmm.InputError, match=message):
            melodyhmm.train(own_examples, folds=0, **NO_NETWORKS)


@pytest.mark.parametrize("clips", [1, 3])
def test_the_shapes_of_a_single_class_tell_its_figure_from_another(clips):
    rise = np.repeat([60.0, 62, 64, 67], 20)
    shapes = fit_shapes([[rise + shift for shift in range(clips)]], 0.02, 20, 0)
    own, other = shapes.deviations(shapes.distances([rise, rise[::-1]]))[:, 0]
    assert own < 0 < other
    assert np.isfinite(shapes.distinctness)
