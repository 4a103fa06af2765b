"""Tunings, scales, slopes and vibrato, on sound whose answers are known."""

import json

import numpy as np
import pytest
from bs4 import BeautifulSoup

import melodyhmm
from melodyhmm.analysis.contours import movement_of
from tests.notes.playing import in_a_row, played, sounded
from tests.sounds import RATE, write_wav

RAST = np.array([0, 204, 350, 498, 702, 906, 1050])  # cents, with two neutral degrees


def in_rast(tonic, seed=0):
    """Every degree four times, in two octaves and a little out of tune, and then the tonic."""
    rng = np.random.default_rng(seed)
    cents = rng.permutation(np.r_[RAST, RAST, RAST, RAST - 1200]) + rng.normal(0, 5, 28)
    return played(in_a_row(tonic + np.r_[cents, 0] / 100))


def cents_of(scale):
    return [degree.cents for degree in scale.degrees]


@pytest.mark.parametrize("tuning", [-32, 0, 41])
def test_the_tuning_the_tonic_and_the_degrees(tuning):
    (scale,) = melodyhmm.measure((in_rast(67 + tuning / 100), RATE))
    assert scale.tuning == pytest.approx(tuning, abs=7)
    assert scale.a4 == pytest.approx(440 * 2 ** (tuning / 1200), abs=2)
    assert scale.tonic == pytest.approx(67 + tuning / 100, abs=0.07)
    assert cents_of(scale) == pytest.approx(RAST, abs=10)
    assert [degree.share for degree in scale.degrees] == pytest.approx([5 / 29] + [4 / 29] * 6, abs=0.02)
    near_fifth = sum(seconds for cents, seconds in scale.histogram.items() if abs(cents - 702) < 30)
    assert near_fifth == pytest.approx(3 * 0.34, rel=0.2)


def test_a_named_tonic_is_moved_to_the_nearest_degree():
    (scale,) = melodyhmm.measure((in_rast(67.3), RATE), tonic="A4")
    assert scale.tonic == pytest.approx(69.34, abs=0.07)
    assert cents_of(scale) == pytest.approx(np.sort((RAST - 204) % 1200), abs=10)


def test_a_folder_joins_its_recordings_at_their_tonics(cli, tmp_path):
    write_wav(tmp_path / "high <i>.wav", in_rast(69.2, 1))
    write_wav(tmp_path / "low.wav", in_rast(61.7, 2))
    *each, together = json.loads(cli("measure", f"collection={tmp_path}", "format=json")[1])["scales"]
    assert (len(each), together["file"]) == (2, None)
    assert [degree["cents"] for degree in together["degrees"]] == pytest.approx(RAST, abs=10)
    totals = [sum(row["seconds"] for row in scale["histogram"]) for scale in (*each, together)]
    assert totals[2] == pytest.approx(totals[0] + totals[1])
    assert cli("measure", f"collection={tmp_path}", "format=csv")[1].count("\n") == 1 + 3 * 7
    assert cli("measure", f"collection={tmp_path}")[1].count("cents  share  spread") == 3
    page = BeautifulSoup(cli("measure", f"collection={tmp_path}", "format=html")[1], "html.parser")
    assert (len(page.select("article img")), page.select("i")) == (3, [])


def test_silence_has_no_scale():
    assert melodyhmm.measure((np.zeros(RATE), RATE)) == []


@pytest.mark.parametrize(("pitch", "rate", "extent"), [(50, 4.5, 60), (62, 5.5, 30), (69, 7, 80), (81, 6, 15)])
def test_a_notes_vibrato(pitch, rate, extent):
    samples = played([(0.5, 2.5, pitch)], lambda time: extent / 100 * np.sin(2 * np.pi * rate * time))
    (note,) = melodyhmm.measure((samples, RATE), per="note")
    assert note.vibrato_rate == pytest.approx(rate, abs=0.2)
    assert note.vibrato_extent == pytest.approx(extent, rel=0.15)
    assert note.range == pytest.approx(2 * extent, rel=0.2, abs=12)
    assert abs(note.slope) < 10


def test_plain_notes_have_no_vibrato_and_do_not_take_in_their_neighbours():
    notes = melodyhmm.measure((played(in_a_row([60, 64, 62, 69], 0.6, gap=0)), RATE), per="note")
    assert [note.vibrato_rate for note in notes] == [None] * 4
    assert max(note.range for note in notes) < 25


def test_labelled_segments(tmp_path, monkeypatch):
    def pitch_at(time):
        slides = np.interp(time, (1, 2, 3, 3.5), (60, 63, 63, 61))
        return slides + 0.4 * np.sin(12 * np.pi * time) * ((time > 2) & (time < 3))

    write_wav(tmp_path / "take.wav", sounded(pitch_at, lambda time: 1.0 * (time < 4), 5))
    (tmp_path / "take.txt").write_text("1\t2\trise\n2\t3\tshake\n3\t3.5\tfall\n4.5\t4.9\tsilent\n9\t10\tbeyond\n")
    monkeypatch.chdir(tmp_path.parent)
    with melodyhmm.Collection(tmp_path.name) as music:
        monkeypatch.chdir(tmp_path)
        rise, shake, fall, silent, beyond = music.measure(per="label")
    assert (rise.range, rise.slope, fall.range, fall.slope) == pytest.approx((300, 300, 200, -400), rel=0.06)
    assert (shake.label, shake.vibrato_rate, shake.vibrato_extent) == ("shake", 6, pytest.approx(40, abs=5))
    assert rise.vibrato_rate is fall.vibrato_rate is silent.range is beyond.range is None


def test_wandering_steps_and_slips_are_not_vibrato_or_range():
    rng = np.random.default_rng(0)
    walks = [movement_of(60 + rng.normal(0, 0.05, 60).cumsum(), 0.02) for _ in range(200)]
    assert np.mean([walk.vibrato_rate is not None for walk in walks]) < 0.03
    assert movement_of(np.repeat([60.0, 62], 25), 0.02).vibrato_rate is None
    assert movement_of(np.repeat([60.0, 72, 60], [20, 3, 20]), 0.02).range == 0


def test_the_page_of_a_low_solo_that_has_no_pitch_curve_has_its_degrees_without_a_picture(cli, tmp_path):
    write_wav(tmp_path / "low.wav", played(in_a_row(np.arange(36, 42, 0.74), 0.5, 0.1)))
    (scale,) = melodyhmm.measure(tmp_path / "low.wav")
    assert scale.histogram == {}
    assert cli("measure", f"collection={tmp_path}/low.wav", "format=html", f"output={tmp_path}/a.html")[0] == 0
    page = BeautifulSoup((tmp_path / "a.html").read_text(), "html.parser")
    assert not page.find_all("img")
    assert str(scale.degrees[-1].cents) in page.pre.text
