import dataclasses
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import melodyhmm
from melodyhmm.features.salience import LEAD
from melodyhmm.features.trackers.lead.tracker import LeadSalience
from melodyhmm.results.findings import provenance_of
from melodyhmm.searching.rerank.learned import COEFFICIENTS
from tests.searching.models.built import model
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, TUNE, chorale, tone

KEY = "model.audio.reranker.coefficients"


def drawn_under_the_notes(hit):
    image = hit.plot(Figure().add_subplot()).images[0]
    (left, right, bottom, top), (rows, columns) = image.get_extent(), image.get_array().shape
    starts, ends, pitches = np.array(hit.notes).T
    row, column = (pitches - bottom) / (top - bottom) * rows, ((starts + ends) / 2 - left) / (right - left) * columns
    return np.median(np.asarray(image.get_array())[row.astype(int), column.astype(int)])


def test_an_inner_voice_is_found_and_its_picture_shows_it():
    hit = melodyhmm.search(TUNE, (np.r_[chorale(OTHER_PITCHES), chorale()], RATE))[0]
    assert (hit.start, hit.end, hit.transposition, hit.match) == pytest.approx((6, 9.2, -12, True), abs=0.1)
    in_the_lead = dataclasses.replace(provenance_of(hit), channel=LEAD)
    assert drawn_under_the_notes(hit) > 40 > drawn_under_the_notes(dataclasses.replace(hit, _provenance=in_the_lead))


def test_a_line_below_the_cellos_range_is_found():
    hit = melodyhmm.search(TUNE, (tone(np.subtract(PITCHES, 38)), RATE))[0]
    assert (hit.start, hit.transposition, hit.match) == pytest.approx((1, -38, True), abs=0.1)


def test_a_tracker_with_one_channel_needs_no_reranker():
    hit = melodyhmm.search(TUNE, (tone(), RATE), model="tempo", tracker="lead")[0]
    assert hit.match
    assert 0.9 < hit.score <= 1
    assert melodyhmm.search(TUNE, (tone(), RATE), tracker=LeadSalience())[0].match


def test_other_coefficients_are_used(tmp_path):
    stored = json.loads(COEFFICIENTS.read_text())
    stored["inputs"] = {name: [-value for value in row] for name, row in stored["inputs"].items()}
    stored["network"] *= -1
    (path := tmp_path / "it's [upside down].json").write_text(json.dumps(stored))
    take = np.r_[tone(), tone(OTHER_PITCHES)], RATE
    ours, theirs = (melodyhmm.search(TUNE, take, **{KEY: file})[0] for file in (None, path))
    assert (ours.transposition, ours.match) == (0, True)
    assert (theirs.transposition, theirs.start) != (ours.transposition, ours.start)


def with_hidden_units(path, outputs):
    """Write the project's coefficients in the form of release 32ff0fd, which had four hidden units."""
    stored = json.loads(COEFFICIENTS.read_text())
    stored["inputs"] = {name: [*row, 0.2, 0.0, -0.1, 0.1] for name, row in stored["inputs"].items()}
    path.write_text(json.dumps(stored | {"outputs": outputs}))
    return path


def test_a_released_file_whose_hidden_units_are_idle_gives_the_same_scores(tmp_path):
    path = with_hidden_units(tmp_path / "released.json", [-0.0, 0.0, 0.0, -0.0])
    ours = melodyhmm.search(TUNE, (tone(), RATE))
    theirs = melodyhmm.search(TUNE, (tone(), RATE), **{KEY: path})
    assert [(hit.score, hit.chance) for hit in theirs] == [(hit.score, hit.chance) for hit in ours]


def test_a_released_file_whose_hidden_units_count_is_refused(tmp_path):
    path = with_hidden_units(tmp_path / "released.json", [0.0, 0.3, 0.0, 0.0])
    with pytest.raises(melodyhmm.InputError, match=r"released\.json.*hidden units"):
        melodyhmm.search(TUNE, (tone(), RATE), **{KEY: path})


def test_the_stages_are_chosen_without_reading_the_coefficients(tmp_path):
    """The fit gathers new features with these stages, before there are any coefficients for them."""
    assert model("tempo", f"model.reranker.coefficients={tmp_path}/absent.json").pipeline(midi=False).aligner


@pytest.mark.parametrize("text", [None, "", "[]", '{"inputs": {}}', '{"inputs": 3}'])
def test_a_file_that_is_not_a_rerankers(text, tmp_path):
    if text is not None:
        (tmp_path / "reranker.json").write_text(text)
    with pytest.raises(melodyhmm.InputError, match=r"reranker\.json"):
        melodyhmm.search(TUNE, (tone(), RATE), **{KEY: tmp_path / "reranker.json"})


def test_a_reranker_that_is_none():
    with pytest.raises(melodyhmm.InputError, match=r"model\.reranker"):
        melodyhmm.search(TUNE, (tone(), RATE), model="tempo", **{"model.reranker": False})


def test_a_tune_that_starts_again_before_it_is_over_is_found_twice():
    figure, seconds = [60, 64, 67, 65, 62, 59], [0.4, 0.2, 0.2, 0.4, 0.3, 0.5]
    query = "bpm=60 " + "C4:.4 E4:.2 G4:.2 F4:.4 D4:.3 B3:.5 " * 2
    hits = melodyhmm.search(query, (tone(figure * 3, seconds * 3), RATE))
    assert sorted(hit.start for hit in hits[:2]) == pytest.approx([1, 3], abs=0.1)
    hits = melodyhmm.search(query, (tone(figure * 2, seconds * 2, after=3), RATE))
    assert [hit.start for hit in hits if hit.match] == pytest.approx([1], abs=0.1)
