import melodyhmm
from tests.sounds import OTHER_PITCHES, RATE, TUNE, tone


def test_chance_grows_with_the_collection_and_falls_with_the_querys_length():
    def chance(notes, minutes):
        return melodyhmm.search(" ".join(TUNE.split()[: notes + 1]), (tone(after=60 * minutes), RATE))[0].chance

    assert chance(8, 0) < chance(8, 2) < chance(4, 2)
    assert [melodyhmm.search(TUNE, (tone(), RATE), threshold=limit)[0].match for limit in (None, 0)] == [True, False]
    assert not melodyhmm.search(TUNE, (tone(OTHER_PITCHES), RATE))[0].match
