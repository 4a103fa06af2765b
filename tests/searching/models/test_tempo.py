import numpy as np
import pytest

import melodyhmm
from melodyhmm.align.tempo import Ornaments
from melodyhmm.io.typed import parse_notes
from tests.searching.models.built import on_curves
from tests.sounds import PITCHES, SECONDS, TUNE, curve_part, find


@pytest.mark.parametrize("exact", [False, True])
def test_the_written_key_alone(exact):
    parts, own = (
        [curve_part(np.add(PITCHES, shift), SECONDS) for shift in (12, 2, 0)],
        on_curves("tempo", "model.all_keys=false"),
    )
    best, *others = find(own, parse_notes(TUNE), parts, exact=exact)
    assert (best.part, best.transposition, best.start) == pytest.approx((2, 0, 1), abs=0.05)
    assert all(abs(other.transposition) <= 0.5 and other.score < 0.7 * best.score for other in others)
    with pytest.raises(melodyhmm.InputError, match="written key"):
        own.check(parse_notes("C0 D0 E0"))


def test_each_tempo_model_of_the_paper_follows_more_than_the_last():
    def scores(stretches):
        part = curve_part(PITCHES, np.multiply(SECONDS, stretches))
        return [
            find(on_curves(f"tempo_{name}"), parse_notes(TUNE), [part])[0].score
            for name in ("fixed", "locally_fixed", "varying")
        ]

    fixed, locally_fixed, _ = scores(1.6)
    assert fixed + 0.2 < locally_fixed
    _, locally_fixed, varying = scores(np.geomspace(0.55, 2, 8))
    assert locally_fixed + 0.03 < varying


def test_the_first_pass_loses_nothing_here():
    parts = [curve_part(np.add(PITCHES, shift), np.multiply(SECONDS, 1 + shift / 30)) for shift in range(-9, 9, 2)]
    quick, exact = (
        [(found.part, found.score) for found in find(on_curves("tempo"), parse_notes(TUNE), parts, 9, exact)]
        for exact in (False, True)
    )
    assert quick == exact


@pytest.mark.parametrize("exact", [False, True])
def test_an_ornament_costs_its_toll_and_moves_no_note(exact):
    """The fourth note is followed by a turn of 0.3 s that is not written, which is half its length."""
    plain = curve_part(PITCHES, SECONDS)
    ornamented = curve_part([*PITCHES[:4], 76, 74, 73, *PITCHES[4:]], [*SECONDS[:4], 0.1, 0.1, 0.1, *SECONDS[4:]])

    def best(part, *overrides):
        return find(on_curves("tempo", *overrides), parse_notes(TUNE), [part], exact=exact)[0]

    found = best(ornamented)
    assert found.score == pytest.approx(best(plain).score - Ornaments().cost / len(PITCHES), abs=0.01)
    assert found.score > best(ornamented, "model.ornaments=null").score
    starts = 1 + np.cumsum([0, *SECONDS[:-1]]) + 0.3 * (np.arange(len(PITCHES)) > 3)
    assert found.notes[:, 0] == pytest.approx(starts, abs=0.03)
    assert found.tempo == pytest.approx(sum(SECONDS) / (sum(SECONDS) + 0.3), abs=0.02)
