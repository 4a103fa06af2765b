"""Turn a melody with repeats into a graph with no cycles, for models that cannot go backward."""

from typing import NamedTuple

from melodyhmm.melody import Melody

MOST_REPEATS = 8  # the most times that a repeating group can be played
START = -1  # stands for a step before the first
END = -2  # stands for a step after the last


class Unrolled(NamedTuple):
    """A melody as a sequence of *steps*, each of which plays one of its notes.

    Attributes:
        notes: For each step, the index of its note in ``melody.notes``.
        extra: For each step, whether a path can do without it, because it is optional or a repetition.
        edges: Pairs of an origin, which is a step or START, and a target, which is a later step or END.
    """

    notes: list[int]
    extra: list[bool]
    edges: list[tuple[int, int]]


def unroll(melody: Melody) -> Unrolled:
    """Write each repeating group of notes out ``MOST_REPEATS`` times, with a way out after each turn."""
    group_of: dict[int, int] = {}  # a repeating group is known by its first note
    for first, last in melody.repeats:
        for note in range(first, last + 1):
            group_of[note] = first

    def turns_of(note: int) -> range:
        return range(MOST_REPEATS if note in group_of else 1)

    def playing_order(place: tuple[int, int]) -> tuple[int, int]:
        note, turn = place
        return group_of.get(note, note), turn

    # A place is a note, and the turn of its group in which it is played.
    places = [(note, turn) for note in range(len(melody.notes)) for turn in turns_of(note)]
    places.sort(key=playing_order)
    step_of = {place: step for step, place in enumerate(places)}
    step_of[-1, 0] = START
    step_of[len(melody.notes), 0] = END

    edges = []
    for origin, target, _ in melody.successors():
        stays_in_group = origin in group_of and group_of.get(target) == group_of[origin]
        for turn in turns_of(origin):
            if not stays_in_group:
                target_turn = 0
            elif target <= origin:
                target_turn = turn + 1
            else:
                target_turn = turn
            if (target, target_turn) in step_of:
                edges.append((step_of[origin, turn], step_of[target, target_turn]))

    notes = [note for note, _ in places]
    extra = [melody.notes[note].optional or turn > 0 for note, turn in places]
    return Unrolled(notes, extra, edges)
