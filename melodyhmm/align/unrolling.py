"""A melody as a graph with no cycles, for models that cannot go backward."""

from typing import NamedTuple

from melodyhmm.melody import Melody

MOST_REPEATS = 8
START, END = -1, -2


class Unrolled(NamedTuple):
    """Step ``i`` plays ``melody.notes[notes[i]]``. Edges lead from START or a step to a later step or END."""

    notes: list[int]
    extra: list[bool]  # whether a path can do without the step
    edges: list[tuple[int, int]]


def unroll(melody: Melody) -> Unrolled:
    """Write each repeating group out ``MOST_REPEATS`` times, with a way out after each."""
    group_of = {note: first for first, last in melody.repeats for note in range(first, last + 1)}
    places = [
        (note, turn) for note in range(len(melody.notes)) for turn in range(MOST_REPEATS if note in group_of else 1)
    ]
    places.sort(key=lambda place: (group_of.get(place[0], place[0]), place[1]))
    step_of = {place: step for step, place in enumerate(places)} | {(-1, 0): START, (len(melody.notes), 0): END}
    edges = []
    for origin, target, _ in melody.successors():
        for turn in range(MOST_REPEATS if origin in group_of else 1):
            same_group = origin in group_of and group_of.get(target) == group_of[origin]
            reached = (target, turn + (target <= origin) if same_group else 0)
            if reached in step_of:
                edges.append((step_of[origin, turn], step_of[reached]))
    return Unrolled(
        [note for note, _ in places], [melody.notes[note].optional or turn > 0 for note, turn in places], edges
    )
