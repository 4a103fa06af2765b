import pytest

from melodyhmm import InputError
from melodyhmm.io.passage import Passage


@pytest.mark.parametrize(
    ("time", "seconds"), [(83, 83), ("83.5", 83.5), ("1:23", 83), ("90:00", 5400), ("1:02:03.5", 3723.5), (".5", 0.5)]
)
def test_times(time, seconds):
    assert Passage.of(time).start == Passage.of(None, time).end == seconds


@pytest.mark.parametrize("time", [-1, "1:75", "1:5", "1:99:00", "soon", "", True, float("nan"), float("inf"), [1]])
def test_what_is_no_time(time):
    with pytest.raises(InputError, match="query_start must be seconds or m:ss"):
        Passage.of(time)


def test_the_end_comes_after_the_start():
    with pytest.raises(InputError, match="must come after"):
        Passage.of("1:00", 60)
