import numpy as np
import pytest

from melodyhmm.io.typed import parse_notes
from melodyhmm.searching.training.query_errors import LEVELS, ErrorRates, with_errors


def test_the_error_model():
    melody, rng = parse_notes("C4:1 " * 400), np.random.default_rng(0)

    def notes(rates):
        return [note for _ in range(10) for note in with_errors(melody, rates, rng).notes]

    errors = np.array([note.pitches[0] - 60 for note in notes(ErrorRates(1, 0, 0, 0))])
    assert (errors != 0).all()
    assert np.mean(np.abs(errors) == 12) == pytest.approx(0.168, abs=0.02)  # C(22, 11) / 2**22
    assert np.std(np.log2([note.seconds for note in notes(ErrorRates(0, 1, 0, 0))])) == pytest.approx(
        8**0.5 / 15.75, rel=0.06
    )
    assert len(notes(LEVELS["high"]._replace(removal=0))) == pytest.approx(4400, abs=70)
    assert len(notes(LEVELS["high"]._replace(insertion=0))) == pytest.approx(3600, abs=70)
