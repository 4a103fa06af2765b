"""Three figures, two of which differ by a quarter tone."""

from tests.sounds import tone

FIGURES = {"neutral": [60, 62, 63.5, 67, 65], "major": [60, 62, 64, 67, 65], "falling": [72, 69, 71, 64, 66]}
LENGTHS = [0.3, 0.2, 0.4, 0.2, 0.5]


def figure(name, number):
    return tone(FIGURES[name], LENGTHS, before=0.2, after=0.2, shift=number % 5 - 2, stretch=0.9 + 0.07 * number)
