from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import melodyhmm
from melodyhmm.align.rank_order import InvertedIndex, window_similarity
from melodyhmm.searching.models.rank_order import duration_steps
from tests.sounds import PITCHES, SECONDS, TUNE, midi_bytes, note_events

PRESETS = (("model", "rank_order"), ("experiment", "query_by_humming"))


def equations_7_to_10(window, key, tolerance):
    def position(x):
        found = [at for at, value in enumerate(key) if abs(value - window[x]) <= tolerance]
        return min(found, key=lambda at: (abs(at - x), at), default=None)

    places = [position(x) for x in range(len(window))]
    return sum(a is not None and b is not None and a < b for a, b in pairwise(places)) / (len(key) - 1)


@given(
    st.lists(st.integers(-4, 4), min_size=1, max_size=25),
    st.lists(st.integers(-4, 4), min_size=2, max_size=7),
    st.integers(0, 2),
)
def test_the_inverted_index_equals_the_papers_equations(reference, key, tolerance):
    expected = [equations_7_to_10(reference[at : at + len(key)], key, tolerance) for at in range(len(reference))]
    assert InvertedIndex(np.array(reference)).similarities(np.array(key), tolerance, 1.0) == pytest.approx(expected)
    if len(reference) >= len(key):
        assert window_similarity(np.array([reference[: len(key)]]), np.array(key), tolerance, 1.0) == pytest.approx(
            expected[0]
        )


def test_the_papers_duration_scale():
    assert duration_steps(np.array([0.6 / 32, 8 * 0.6])).tolist() == [1, 127]


def test_songs_are_candidates_and_their_durations_take_their_own_maximum(tmp_path):
    """One track has the tune twice in even notes, and another has its rhythm on one pitch."""
    tracks = note_events(PITCHES * 2, [0.3] * 16), note_events([40] * 8, SECONDS, channel=1)
    (tmp_path / "song.mid").write_bytes(midi_bytes(*tracks))
    places, songs = (melodyhmm.search(TUNE, tmp_path, **{key: name}) for key, name in PRESETS)
    assert len(places) > 1 == len(songs)
    assert places[0].score < 0.95
    assert songs[0].score == pytest.approx(1)
